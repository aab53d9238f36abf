#pragma once

#include <cstdint>
#include <list>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "common/limits.h"
#include "common/statements/request.h"

// A checkpoint is a B-tree of encrypted pages. docs/snapshots.md has the layouts.
namespace safius::lhashd {

// The ledger wants an inode for every block, and no mount has this prefix.
inline constexpr InodeNumber kCheckpointInode = rename_lock_of(kCheckpointFilegroup);
inline constexpr size_t kPageCacheBytes = 16 * kMiB;

struct PagePointer {
  Address address;
  SymmetricKey key;
  uint32_t size = 0;

  BlockRef block() const { return {address, size, kCheckpointInode, kCheckpointFilegroup}; }
  void write_to(ByteWriter& writer) const { writer.put(address).put(key).put(size); }
  static PagePointer read_from(ByteReader& reader) {
    return {reader.get<Address>(), reader.get<SymmetricKey>(), reader.get<uint32_t>()};
  }
};

struct CheckpointRoot {
  uint32_t hold = 0;      // keeps its pages and every block that its i-tbl reaches; 0 for none
  uint64_t seconds = 0;   // of the cut, since 1970
  uint64_t commits = 0;   // the sum of the last txids of the mounts that it knows
  uint64_t sequence = 0;  // it has every commit that was answered before this grant was made
  uint8_t level = 0;      // of the top page; leaves have 0
  PagePointer top;

  // Only the holder of lhashd's private key can open the box.
  std::string box(const SiteId& site, const Identity& lhashd, Random& random) const;
  static Result<CheckpointRoot> unbox(const SiteId& site, const Identity& lhashd,
                                      std::string_view box);
  void write_to(ByteWriter& writer) const;
  static CheckpointRoot read_from(ByteReader& reader);
};

// A decrypted page. In a leaf the rows are the journal's. Above, each has the first key under a
// child, and its PagePointer. Immutable.
class Page {
 public:
  struct Row {
    std::string_view key;
    std::string_view value;
  };

  // kCorrupt unless `block` is the one that `pointer` names, and has rows by rising key.
  static Result<std::shared_ptr<const Page>> open(const SiteId& site, const PagePointer& pointer,
                                                  std::string block);

  const std::vector<Row>& rows() const { return rows_; }
  size_t memory_bytes() const { return bytes_.size() + rows_.capacity() * sizeof(Row); }

 private:
  std::string bytes_;
  std::vector<Row> rows_;
};

// The pages that were used last, up to kPageCacheBytes. Thread-safe.
class PageCache {
 public:
  std::shared_ptr<const Page> find(const Address& address);
  void add(const Address& address, std::shared_ptr<const Page> page);

 private:
  using Entries = std::list<std::pair<Address, std::shared_ptr<const Page>>>;

  std::mutex mutex_;
  Entries by_use_;
  std::unordered_map<Address, Entries::iterator> places_;
  size_t bytes_ = 0;
};

}  // namespace safius::lhashd
