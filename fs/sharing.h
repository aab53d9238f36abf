#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "nbd_volmgr/volume_manager.h"

namespace safius {

// Makes the directory tree or file at `path`, in a mount of the manager's site, a share that the
// manager's user owns. Only inode blocks are rewritten. Shares within the tree stay as they are.
// Called again with the same name and path after an interruption, it carries on. `on_progress` is
// given the number of inodes moved so far.
Result<Filegroup> create_share(VolumeManager& manager, const std::string& name,
                               const std::string& path,
                               const std::function<void(uint64_t)>& on_progress);

// The directory of the profile that the mount holding `path` was made with.
Result<std::string> profile_of_mount(const std::string& path);

}  // namespace safius
