#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "nbd_volmgr/volume_manager.h"

namespace safius {

inline constexpr size_t kMaxListedConflicts = 100;

struct Restored {
  uint64_t changed_inodes = 0;
  uint64_t removed_names = 0;
  uint64_t written_bytes = 0;
  bool is_recreated = false;
  // It has no name in the share that it used to be in, and is reached by `mount --share`.
  bool is_detached = false;
  // Names of the snapshot that stay as they are, because another share is in their way.
  uint64_t conflicts = 0;
  std::vector<std::string> conflicting_names;  // up to kMaxListedConflicts, printable
};

// Makes a live share equal to the snapshot's, but for inode numbers and change times, and makes it
// anew if it is gone. Shares within it stay as they are, and so do the directories that lead to
// them. It may be mounted meanwhile. Durable on success; after a failure a part is restored, and
// another call carries on.
Result<Restored> restore_share(VolumeManager& snapshot, VolumeManager& live,
                               const std::string& name);

}  // namespace safius
