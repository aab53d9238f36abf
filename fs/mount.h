#pragma once

#include <functional>
#include <string>

#include "nbd_volmgr/volume_manager.h"

namespace safius {

// Makes the share `main`, with an empty root that the calling uid owns, unless it exists.
Status create_main_share(VolumeManager& manager);

struct MountRequest {
  std::string directory;  // absolute
  std::string share{kMainShare};
  std::string snapshot;  // empty for the live site
  // Comma-separated, as in fstab: mount flags, and Settings as key=value. Options meant for
  // mount(8) or systemd are ignored, and unknown ones are kInvalid.
  std::string options;
};

// Mounts, and serves until unmounted or until SIGTERM or SIGINT; then commits everything.
// `on_ready` runs once the mount answers. Starts threads, so fork first.
Status serve_mount(Profile profile, const MountRequest& request,
                   const std::function<void()>& on_ready);

enum class MountState : uint8_t { kAbsent, kAlive, kDead };

// Whether SAFIUS is mounted at `directory`. kDead: its process has gone. Never waits for a server.
Result<MountState> mount_state(const std::string& directory);

// Commits, unmounts, and waits for the mount's process to end. Also clears a dead mount. kBusy if
// files are open, unless `lazy`. Needs no root for the user's own mount.
Status unmount(const std::string& directory, bool lazy = false);

}  // namespace safius
