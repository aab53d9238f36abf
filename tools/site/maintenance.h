#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "nbd_volmgr/volume_manager.h"

// Short jobs on a running site.
namespace safius::tools {

using FileserverWork = std::function<Status(VolumeManager&)>;

// Runs `work` in a fileserver of its own, which then commits and signs off even if `work` failed.
// Returns the first error.
Status with_fileserver(const Profile& profile, const std::string& job, const FileserverWork& work);

// kDenied for a smaller size, unless `may_shrink`.
Status resize_volume(VolumeManager& manager, const std::string& name, uint64_t size,
                     bool may_shrink);

struct Collected {
  uint64_t returned_bytes = 0;
  uint64_t blocks = 0;  // these two as they are afterwards
  uint64_t pack_bytes = 0;
};

// Recovers the profile's dead fileservers, finishes their frees, and has storaged compact.
Result<Collected> collect_garbage(const Profile& profile);

}  // namespace safius::tools
