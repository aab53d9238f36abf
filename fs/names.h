#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "fs/caller.h"
#include "fs/directory_page.h"
#include "fs/new_inode.h"
#include "nbd_volmgr/volume_manager.h"

namespace safius::fs {

struct EntryName {
  InodeNumber directory{};
  std::string_view name;
};

// While the pins last, the name keeps its meaning and the inodes their attributes.
struct PinnedEntry {
  Pin directory;
  Pin child;  // empty if the name is absent
};

// An inode that lost its last name. The caller reaps it once nobody uses it.
using Orphan = std::optional<InodeNumber>;

struct OpenIntent {
  bool reads = false;
  bool writes = false;
  bool truncates = false;
};

// The tree of names under one root. Thread-safe. Each change is atomic across fileservers, and one
// that fails changes nothing. Callers hold no pin.
class Names {
 public:
  Names(VolumeManager& manager, InodeNumber root) : manager_(manager), root_(root) {}

  VolumeManager& manager() const { return manager_; }
  InodeNumber root() const { return root_; }

  Result<PinnedEntry> look_up(EntryName entry, LockMode directory_mode = LockMode::kShared,
                              LockMode child_mode = LockMode::kShared) const;
  // The root is its own parent.
  InodeNumber parent_of(const Inode& directory) const;
  // Whether `child` may be what `link` names in the given directory.
  Status check_link(InodeNumber directory, FilegroupId filegroup, Link link,
                    const Inode& child) const;

  Result<PinnedEntry> make(EntryName entry, const NewInode& wanted, const Caller& caller) const;
  // open(2) with O_CREAT and without O_EXCL, by a caller who was found to be allowed to create the
  // file. If the name exists after all, and it is not plain that the caller may open it, this gives
  // kStale: the front end must look it up and check.
  Result<PinnedEntry> make_or_open(EntryName entry, const NewInode& wanted, OpenIntent intent,
                                   const Caller& caller) const;
  Result<PinnedEntry> link(InodeNumber inode, EntryName entry) const;
  Result<Orphan> unlink(EntryName entry, const Caller& caller) const;
  Result<Orphan> remove_directory(EntryName entry, const Caller& caller) const;

 private:
  Result<Orphan> remove(EntryName entry, bool is_directory, const Caller& caller) const;

  VolumeManager& manager_;
  const InodeNumber root_;
};

// Rules that removing a name shares with renaming over it.

// kNotFound for a directory that has been removed.
Status check_accepts_entries(const Inode& directory);
// kNotPermitted if the sticky bit keeps `caller` from taking `child` out of `directory`.
Status check_sticky(const Inode& directory, const Inode& child, const Caller& caller);
// Whether `child` can be deleted by a caller who expects a directory, or expects anything else.
Status check_removable(Inode& child, bool expects_directory);
// Accounts for the loss of one name of `child`.
Orphan drop_link(Update& update, Inode& directory, Inode& child, WallTime now);

}  // namespace safius::fs
