#pragma once

#include <cstdint>
#include <string_view>

#include "fs/caller.h"
#include "nbd_volmgr/inode.h"

namespace safius::fs {

// What mknod, mkdir, symlink and creat ask for.
struct NewInode {
  uint32_t mode = 0;  // with the type, and before the umask
  uint32_t umask = 0;
  uint64_t device = 0;
  std::string_view target;  // of a symbolic link
};

struct InodeMetadata {
  Attributes attributes;
  Xattrs xattrs;
};

// The owner, mode and ACLs that a new inode gets in `directory`. Times and the name key are left to
// the caller.
Result<InodeMetadata> inherit_metadata(const Inode& directory, const NewInode& wanted,
                                       const Caller& caller);

}  // namespace safius::fs
