#pragma once

#include <functional>
#include <string>

#include "fs/fuse/logins.h"
#include "fs/mount_options.h"

namespace safius::fs {

struct SessionOptions {
  std::string directory;
  std::string source;  // what mount(8) and df(1) show

  MountFlags flags;
};

// Mounts, and serves until unmounted or stopped. Afterwards nothing is mounted or pinned, and every
// orphan has been given up for reaping. Committing is left to the caller.
Status run_session(Logins& logins, const SessionOptions& options,
                   const std::function<void()>& on_ready);

}  // namespace safius::fs
