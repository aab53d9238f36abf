#pragma once

#include <functional>
#include <string>

#include "fs/fuse/stop_signal.h"
#include "fs/mount_options.h"
#include "nbd_volmgr/volume_manager.h"

namespace safius::fs {

struct SessionOptions {
  std::string directory;
  std::string source;  // what mount(8) and df(1) show
  InodeNumber root{};
  MountFlags flags;
};

// Mounts, and serves until unmounted or stopped. Afterwards nothing is mounted or pinned, and every
// orphan has been given up for reaping. Committing is left to the caller.
Status run_session(VolumeManager& manager, const SessionOptions& options, StopSignal& stop,
                   const std::function<void()>& on_ready);

}  // namespace safius::fs
