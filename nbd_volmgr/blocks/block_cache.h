#pragma once

#include <cstdint>
#include <list>
#include <memory>
#include <mutex>
#include <optional>
#include <unordered_map>
#include <vector>

#include "common/statements/request.h"

namespace safius {

// Blocks that lie one after another in one buffer, as they travel.
struct BlockGroup {
  Buffer bytes;
  std::vector<BlockRef> blocks;
};

struct CachedBlock {
  std::shared_ptr<const BlockGroup> group;  // keeps `bytes` alive
  ByteView bytes;
};

// Ciphertext that is known to match its address, so an entry can never be stale, and decrypting it
// into the reader's buffer is the only copy. Thread-safe.
class BlockCache {
 public:
  explicit BlockCache(uint64_t capacity_bytes) : capacity_(capacity_bytes) {}

  // `used_bytes` is how much of the block the caller will read.
  std::optional<CachedBlock> find(const Address& address, size_t used_bytes);
  bool contains(const Address& address);

  // Keeps a copy until it is the least recently used.
  void keep(const Address& address, ByteView bytes);
  // Keeps read-ahead, uncopied, until it has been read once.
  void keep_until_used(std::shared_ptr<const BlockGroup> group);
  // Keeps blocks that storaged cannot serve yet, outside the capacity, until unpin().
  void pin(std::shared_ptr<const BlockGroup> group);
  void unpin(const BlockGroup& group, bool keep_copies);
  // For a block that nothing will read again.
  void forget(const Address& address);

  // Lets the cache hold this much beyond its capacity, in place of any earlier allowance.
  void allow_extra(uint64_t bytes);
  uint64_t capacity_bytes() const { return capacity_; }

 private:
  enum class Tenure : uint8_t { kKept, kUntilUsed, kPinned };
  struct Entry {
    std::shared_ptr<const BlockGroup> group;
    Tenure tenure;
    size_t used_bytes = 0;
  };
  using Entries = std::list<Entry>;
  struct Place {
    Entries::iterator entry;
    ByteView bytes;
  };

  void add(std::shared_ptr<const BlockGroup> group, Tenure tenure);
  void add_copy(const Address& address, ByteView bytes);
  void remove(Entries::iterator entry);
  void evict();

  const uint64_t capacity_;
  std::mutex mutex_;
  Entries recent_;  // least recently used first
  Entries pinned_;
  std::unordered_map<Address, Place> places_;
  uint64_t bytes_ = 0;  // of `recent_`
  uint64_t extra_bytes_ = 0;
};

}  // namespace safius
