#pragma once

#include <cstdint>
#include <mutex>
#include <span>

#include "lhashd/core.h"

// A mount in doubt may have uncommitted changes under a lock that another mount has used and given
// up since. They must never commit, as that mount has read the inode without them. A restart
// forgets who had which lock, so such a mount is first marked as *exposed* in the journal. The
// caller holds Core::mutex.
namespace safius::lhashd {

// To be called before `asker` gets any of these locks. `lock` is released while it writes.
Status expose_holders(Core& core, std::unique_lock<std::mutex>& lock, MountId asker,
                      std::span<const uint64_t> inodes);
// The same for the calls that already wait, as the mount comes into doubt. The caller persists.
void expose_to_waiters(Core& core, Mount& mount);

// For a claim on a lock that lhashd has no record of.
bool may_have_lost(const Core& core, const Mount& mount, InodeNumber inode);

}  // namespace safius::lhashd
