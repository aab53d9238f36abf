#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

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

// Recovers the profile's dead fileservers and finishes their frees. Then lhashd releases what only
// its checkpoint kept, and storaged compacts.
Result<Collected> collect_garbage(const Profile& profile);

struct SnapshotInfo {
  std::string name;  // printable
  uint64_t seconds = 0;
};

// These two need the administrator's own key. Deleting returns once the space is back.
Status create_snapshot(const Profile& profile, const std::string& name);
Status delete_snapshot(const Profile& profile, const std::string& name);
// Oldest first.
Result<std::vector<SnapshotInfo>> list_snapshots(const Profile& profile);

}  // namespace safius::tools
