#pragma once

#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "common/crypto/hash.h"
#include "common/ids.h"
#include "common/os/clock.h"
#include "common/result.h"

namespace safius {

class Content;
class Transaction;
class Update;

inline constexpr uint32_t kFileRecordBytes = 128 * kKiB;
inline constexpr uint32_t kVolumeRecordBytes = 16 * kKiB;
inline constexpr uint32_t kMaxWriteBytes = kMiB;      // in one Inode::write()
inline constexpr size_t kMaxXattrBytes = 256 * kKiB;  // an inode's, by xattr_cost()

constexpr bool is_record_size(uint64_t bytes) {
  return bytes >= kChunkBytes && bytes <= kMaxBlockBytes && (bytes & (bytes - 1)) == 0;
}
constexpr size_t xattr_cost(std::string_view name, std::string_view value) {
  return name.size() + value.size() + 64;
}

// The filesystem's part of an inode. The volume manager stores it and gives it no meaning, and
// another writer may have put anything here.
struct Attributes {
  uint32_t mode = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint32_t links = 0;
  uint64_t device = 0;
  WallTime accessed;
  WallTime modified;
  WallTime changed;
  InodeNumber parent{};  // of a directory, or of a file that is the top of a share
  SipKey name_key;       // directories only: keys the hash of names
};

using Xattrs = std::map<std::string, std::string, std::less<>>;

struct Extent {
  uint64_t offset = 0;
  uint64_t length = 0;
  bool is_hole = false;
};

// One inode with its uncommitted changes, reached through a Pin. The const methods need any pin,
// and the others an exclusive pin and an Update that was begun with it. Threads that share one pin
// may call read(), write() and extents() at once.
//
// Whatever loads blocks can fail with kCorrupt, which it also logs, or with kInterrupted.
class Inode : public std::enable_shared_from_this<Inode> {
 public:
  Inode(InodeNumber number, const Idata& idata, std::unique_ptr<Content> content);
  ~Inode();

  InodeNumber number() const { return number_; }
  FilegroupId filegroup() const { return filegroup_; }

  const Attributes& attributes() const { return attributes_; }
  Attributes& edit_attributes(Update& update);
  const Xattrs& xattrs() const { return xattrs_; }
  // The caller keeps them within kMaxXattrBytes.
  Xattrs& edit_xattrs(Update& update);

  uint64_t size() const;
  uint32_t record_bytes() const;
  uint64_t allocated_bytes() const;
  // Differs after any change to the bytes or the size, by any fileserver. Commits leave it alone.
  uint64_t stamp() const;

  // Returns the bytes read, which are fewer than asked only at the end. Holes read as zeros.
  Result<size_t> read(uint64_t offset, MutableBytes out) const;
  // Runs of data and of holes, in whole records, from `offset` up to `offset + length` or the end.
  // Stops early after `most` runs.
  Result<std::vector<Extent>> extents(uint64_t offset, uint64_t length, size_t most) const;
  // One for each of `count` records from `offset`, without loading them. Two records with the same
  // one have the same bytes, unless it is zeros: a hole, or a record with no block of its own.
  Result<std::vector<Digest>> fingerprints(uint64_t offset, size_t count) const;

  // Grows the inode as needed. After a failure, a first part of `data` may have been written.
  Status write(Update& update, uint64_t offset, ByteView data);
  // Replaces the record at `offset` with `data` and zeros. Empty `data` makes it a hole and leaves
  // the size alone. This cannot fail for a record that prepare_record() has accepted in the same
  // Update, so that several records can change together or not at all. They are never compressed.
  Status prepare_record(Update& update, uint64_t offset);
  void replace_record(Update& update, uint64_t offset, ByteView data);

  // Marks an inode that has no name left. Other fileservers can no longer open it. It stays usable
  // here until VolumeManager::reap(), and recovery reaps it after a crash.
  void make_orphan(Update& update);
  bool is_orphan() const { return is_orphan_; }

 private:
  friend class Committer;
  friend class InodeCodec;
  friend class InodeTable;
  friend class Trimmer;
  friend class Transaction;
  friend class VolumeManager;

  Transaction& change_in(Update& update);
  void move_to(Update& update, FilegroupId filegroup);
  size_t memory_bytes() const;

  const InodeNumber number_;
  std::atomic<FilegroupId> filegroup_;
  Attributes attributes_;
  Xattrs xattrs_;
  std::unique_ptr<Content> content_;
  Idata committed_;  // only the committer uses it
  bool is_orphan_ = false;
  bool is_being_reaped_ = false;
  std::atomic<bool> is_deleted_ = false;
  std::atomic<uint64_t> changed_in_ = 0;    // the latest transaction that changed it
  std::atomic<bool> is_discarded_ = false;  // its lock or its changes were lost
};

}  // namespace safius
