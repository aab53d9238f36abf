#pragma once

#include <functional>
#include <map>
#include <string>

#include "nbd_volmgr/commit/repair_stream.h"
#include "tools/fsck/examiner.h"

namespace safius::fsck {

using Entries = std::map<std::string, fs::Link, std::less<>>;

// Changes inodes that the filesystem would refuse to touch. Each call takes exclusive locks, and
// gives kStale, changing nothing, unless the inode is still as in `row`. It gives kDenied without
// write access, and kBusy for a volume that is being served. Not thread-safe.
class Surgeon {
 public:
  // `examiner` must outlive it.
  explicit Surgeon(Examiner& examiner);

  // Blocks that can no longer be reached are left as leaks by these three.
  Status delete_inode(const InodeRow& row);
  Status rewrite(const InodeRow& row, StoredInode inode);
  Status refill_directory(const InodeRow& row, StoredInode inode, const Entries& entries);

  Status edit_attributes(const InodeRow& row, const std::function<void(Attributes&)>& edit);
  // kStale unless `name` still stands for `link`.
  Status remove_entry(InodeNumber directory, FilegroupId filegroup, std::string_view name,
                      fs::Link link);
  // Gives the inode its number as its only name, in lost+found at the top of its share.
  Status rehome(const InodeRow& row);

  // For references that no tree has or will have.
  Status free_block(const LedgerReference& reference);
  // Makes everything so far durable, and shows it to the examiner.
  Status settle();

  // An empty directory that only this process's user may enter.
  StoredInode new_directory(InodeNumber parent) const;

 private:
  Result<Pin> seize(const InodeRow& row, PinKind kind);
  Result<Pin> pin_directory(InodeNumber number, FilegroupId filegroup);
  Result<Pin> install(Update& update, InodeNumber number, const Idata& idata, StoredInode inode);
  Result<InodeNumber> find_or_make_lost_and_found(const Filegroup& share);
  Result<Update> begin(std::initializer_list<const Pin*> pins);

  Examiner& examiner_;
  Fileserver& parts_;
  RepairStream frees_;
  uint32_t inodes_made_ = 0;
};

}  // namespace safius::fsck
