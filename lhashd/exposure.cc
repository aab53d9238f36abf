#include "lhashd/exposure.h"

#include <algorithm>

namespace safius::lhashd {

Status expose_holders(Core& core, std::unique_lock<std::mutex>& lock, MountId asker,
                      std::span<const uint64_t> inodes) {
  const auto may_lose_one = [&](const Mount& mount) {
    if (!mount.locks_known) return true;
    // The lock table hears late of a lapse, and of its end.
    const bool is_lapsed = mount.lapsed || core.locks.presence_of(mount.id) == Presence::kLapsed;
    return is_lapsed && std::any_of(inodes.begin(), inodes.end(), [&](uint64_t inode) {
             return core.locks.mode_of(mount.id, InodeNumber{inode}) == LockMode::kExclusive;
           });
  };
  // Others can lapse during the write.
  while (true) {
    bool is_any = false;
    for (const MountId id : core.mounts.sheltered()) {
      if (id == asker || !may_lose_one(core.mounts.at(id))) continue;
      core.mounts.expose(core.mounts.at(id));
      is_any = true;
    }
    if (!is_any) return {};
    TRY(core.mounts.persist(lock));
  }
}

void expose_to_waiters(Core& core, Mount& mount) {
  const std::vector<LockTable::Tenure> wanted = core.locks.obstructions();
  const auto is_its = [&](const LockTable::Tenure& tenure) {
    return tenure.mount == mount.id && tenure.mode == LockMode::kExclusive;
  };
  if (mount.locks_known ? std::any_of(wanted.begin(), wanted.end(), is_its)
                        : core.locks.has_waiters()) {
    core.mounts.expose(mount);
  }
}

bool may_have_lost(const Core& core, const Mount& mount, InodeNumber inode) {
  return mount.row.doubt != 0 && core.locks.mode_of(mount.id, inode) != LockMode::kExclusive &&
         (mount.was_exposed || core.locks.may_have_granted(inode));
}

}  // namespace safius::lhashd
