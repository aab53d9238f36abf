#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <utility>
#include <vector>

#include "common/range_locks.h"
#include "common/result.h"

namespace safius::lhashd {

// The applications' advisory locks on all inodes, and who waits for them. It does no I/O: the
// mounts to wake collect as events. Not thread-safe.
class RangeTable {
 public:
  enum class Action : uint8_t { kTry, kTryAndWait, kTest };
  using Wakeup = std::pair<MountId, InodeNumber>;

  // Returns the lock in the way, if any. After kDeadlock or kLimit no lock has changed.
  Result<std::optional<RangeLock>> apply(InodeNumber inode, const RangeLock& lock, Action action);

  // A lapsed mount loses all its ranges on an inode as soon as one of them is in somebody's way.
  void set_lapsed(MountId mount, bool lapsed);
  void drop_waiting(MountId mount);
  void drop_mount(MountId mount);

  // reclaim() fails if the mount lost its ranges on the inode or the claim conflicts; then all of
  // them are lost, as after refuse(). finish_reclaim() leaves the mount exactly the claims on the
  // other inodes, and returns whether there were no losses.
  void begin_reclaim(MountId mount);
  Result<bool> reclaim(InodeNumber inode, const RangeLock& claim);
  void refuse(MountId mount, InodeNumber inode);
  bool finish_reclaim(MountId mount);

  // The strongest mode that the mount has on each inode.
  std::map<InodeNumber, LockMode> modes_of(MountId mount);
  // The strongest mode that each mount has on the inode.
  std::map<MountId, LockMode> holders_of(InodeNumber inode) const;

  std::set<Wakeup> take_wakeups() { return std::exchange(wakeups_, {}); }

 private:
  struct Entry {
    RangeLocks locks;
    std::vector<RangeLock> waiting;
  };
  struct MountRanges {
    bool lapsed = false;
    size_t total = 0;
    std::map<InodeNumber, size_t> counts;
    std::set<std::pair<uint64_t, InodeNumber>> waits;  // by owner
    std::set<InodeNumber> lost;                        // kept until the mount shows that it knows
    std::vector<std::pair<InodeNumber, RangeLock>> claims;
    std::set<InodeNumber> refused;
  };

  std::vector<RangeLock> blockers(const Entry& entry, const RangeLock& wanted) const;
  Result<std::optional<RangeLock>> decide(InodeNumber inode, const RangeLock& lock, Action action);
  bool would_deadlock(InodeNumber inode, const RangeLock& wanted) const;
  Status set(InodeNumber inode, const RangeLock& lock);
  void clear(MountId mount, InodeNumber inode);
  void stop_waiting(InodeNumber inode, const RangeLock& lock);
  void wake(InodeNumber inode);
  void drop_if_unused(InodeNumber inode);

  std::map<InodeNumber, Entry> entries_;
  std::map<MountId, MountRanges> mounts_;
  std::set<Wakeup> wakeups_;
};

}  // namespace safius::lhashd
