#include "fs/advisory_locks.h"

#include <algorithm>

#include "common/os/interrupt.h"

namespace safius::fs {
namespace {

// close(2) returns before the filesystem hears that an open file has gone, so a request for its
// lock can overtake the release by about this much.
constexpr Duration kReleaseLag = std::chrono::milliseconds(10);

bool would_block(const Status& status) {
  return !status && status.error().code == Errc::kWouldBlock;
}

}  // namespace

Status AdvisoryLocks::set(InodeNumber inode, uint64_t handle, const RangeLock& lock, bool wait) {
  TRY(lock.is_flock ? set_flock(inode, lock, wait) : manager_.set_range_lock(inode, lock, wait));
  if (lock.mode == LockMode::kNone) return {};
  const Holder holder{handle, lock.owner, lock.is_flock};
  const std::lock_guard guard(mutex_);
  std::vector<Holder>& holders = holders_[inode];
  if (std::find(holders.begin(), holders.end(), holder) == holders.end()) holders.push_back(holder);
  return {};
}

Status AdvisoryLocks::set_flock(InodeNumber inode, const RangeLock& lock, bool wait) {
  if (Status at_once = manager_.set_range_lock(inode, lock, false); !would_block(at_once)) {
    return at_once;
  }
  // As on Linux, a conversion that meets a conflict gives up the old lock, so that two readers who
  // both upgrade do not deadlock.
  TRY(manager_.set_range_lock(inode, {.owner = lock.owner, .is_flock = true}, false));
  if (!wait) TRY(await_releases());
  return manager_.set_range_lock(inode, lock, wait);
}

Status AdvisoryLocks::await_releases() {
  Clock& clock = manager_.env().clock;
  clock.sleep_for(kReleaseLag);
  std::unique_lock lock(mutex_);
  return wait_for(clock, released_, lock, [this] { return releasing_ == 0; });
}

template <typename Predicate>
Status AdvisoryLocks::release_where(InodeNumber inode, Predicate matches) {
  std::unique_lock lock(mutex_);
  while (true) {
    auto found = holders_.find(inode);
    if (found == holders_.end()) return {};
    const auto match = std::find_if(found->second.begin(), found->second.end(), matches);
    if (match == found->second.end()) return {};
    const Holder holder = *match;
    found->second.erase(match);
    if (found->second.empty()) holders_.erase(found);

    ++releasing_;
    lock.unlock();
    Status released =
        manager_.set_range_lock(inode, {.owner = holder.owner, .is_flock = holder.is_flock}, false);
    lock.lock();
    if (--releasing_ == 0) released_.notify_all();
    if (!released) {
      holders_[inode].push_back(holder);
      return released;
    }
  }
}

Status AdvisoryLocks::release_owner(InodeNumber inode, uint64_t owner) {
  return release_where(
      inode, [owner](const Holder& holder) { return !holder.is_flock && holder.owner == owner; });
}

Status AdvisoryLocks::release_handle(InodeNumber inode, uint64_t handle) {
  return release_where(inode, [handle](const Holder& holder) { return holder.handle == handle; });
}

void AdvisoryLocks::release_all(const std::function<bool(uint64_t)>& matches) {
  std::vector<InodeNumber> inodes;
  {
    const std::lock_guard guard(mutex_);
    for (const auto& [inode, holders] : holders_) inodes.push_back(inode);
  }
  for (const InodeNumber inode : inodes) {
    // Unlocking does not wait for long, and never fails.
    (void)release_where(inode, [&](const Holder& holder) { return matches(holder.handle); });
  }
}

}  // namespace safius::fs
