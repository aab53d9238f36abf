#include "common/range_locks.h"

#include <algorithm>

namespace safius {
namespace {

bool overlap(const RangeLock& a, const RangeLock& b) {
  return a.first <= b.last && b.first <= a.last;
}

bool ends_just_before(const RangeLock& a, const RangeLock& b) {
  return b.first > 0 && a.last == b.first - 1;
}

}  // namespace

bool same_owner(const RangeLock& a, const RangeLock& b) {
  return a.mount == b.mount && a.owner == b.owner && a.is_flock == b.is_flock;
}

bool conflicts(const RangeLock& held, const RangeLock& wanted) {
  if (wanted.mode == LockMode::kNone || held.is_flock != wanted.is_flock) return false;
  const bool both_shared = held.mode == LockMode::kShared && wanted.mode == LockMode::kShared;
  return !both_shared && !same_owner(held, wanted) && overlap(held, wanted);
}

std::optional<RangeLock> RangeLocks::conflict(const RangeLock& wanted) const {
  for (const RangeLock& held : locks_) {
    if (conflicts(held, wanted)) return held;
  }
  return std::nullopt;
}

void RangeLocks::set(const RangeLock& lock) {
  RangeLock merged = lock;
  std::vector<RangeLock> remainders;
  std::erase_if(locks_, [&](const RangeLock& held) {
    const bool touches =
        overlap(held, lock) || ends_just_before(held, lock) || ends_just_before(lock, held);
    if (!touches || !same_owner(held, lock)) return false;
    if (held.mode == lock.mode) {
      merged.first = std::min(merged.first, held.first);
      merged.last = std::max(merged.last, held.last);
    } else {
      if (held.first < lock.first) remainders.emplace_back(held).last = lock.first - 1;
      if (held.last > lock.last) remainders.emplace_back(held).first = lock.last + 1;
    }
    return true;
  });
  locks_.insert(locks_.end(), remainders.begin(), remainders.end());
  if (lock.mode != LockMode::kNone) locks_.push_back(merged);
}

void RangeLocks::drop_mount(MountId mount) {
  std::erase_if(locks_, [mount](const RangeLock& held) { return held.mount == mount; });
}

}  // namespace safius
