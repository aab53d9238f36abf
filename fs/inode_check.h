#pragma once

#include <cstdint>
#include <string_view>

#include "fs/directory_page.h"
#include "nbd_volmgr/volume_manager.h"

// The gate between inodes, which any writer of their filegroup may have forged, and the code that
// relies on their shape.
namespace safius::fs {

inline constexpr uint32_t kMaxLinks = INT32_MAX;
inline constexpr size_t kMaxSymlinkBytes = 4095;

// Logs the problem, and returns it as kCorrupt.
Failure malformed(InodeNumber inode, std::string_view problem);

// A pin on an inode whose attributes and size make sense. kStale for a number that no inode can
// have.
Result<Pin> pin_inode(VolumeManager& manager, InodeNumber inode, LockMode mode);
// The same, or kNotDirectory.
Result<Pin> pin_directory(VolumeManager& manager, InodeNumber inode, LockMode mode);

// Whether `child` is what an entry of `directory` says, and may be there. An inode of another
// filegroup may if it is a share's top and has this parent, or has yet to follow its directory.
Status check_child(VolumeManager& manager, InodeNumber directory, FilegroupId filegroup, Link link,
                   const Inode& child);

}  // namespace safius::fs
