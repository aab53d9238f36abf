#include "common/range_locks.h"

#include <algorithm>
#include <utility>

namespace safius {
namespace {

bool same_owner(const RangeLock& a, const RangeLock& b) {
  return a.mount == b.mount && a.owner == b.owner && a.is_flock == b.is_flock;
}

bool overlap(const RangeLock& a, const RangeLock& b) {
  return a.first <= b.last && b.first <= a.last;
}

bool ends_just_before(const RangeLock& a, const RangeLock& b) {
  return b.first > 0 && a.last == b.first - 1;
}

}  // namespace

std::optional<RangeLock> RangeLocks::conflict(const RangeLock& wanted) const {
  if (wanted.mode == LockMode::kNone) return std::nullopt;
  for (const RangeLock& held : locks_) {
    if (held.is_flock != wanted.is_flock || same_owner(held, wanted)) continue;
    const bool both_shared = held.mode == LockMode::kShared && wanted.mode == LockMode::kShared;
    if (!both_shared && overlap(held, wanted)) return held;
  }
  return std::nullopt;
}

void RangeLocks::set(const RangeLock& lock) {
  RangeLock merged = lock;
  std::vector<RangeLock> result;
  result.reserve(locks_.size() + 2);
  for (const RangeLock& held : locks_) {
    const bool touches =
        overlap(held, lock) || ends_just_before(held, lock) || ends_just_before(lock, held);
    if (!same_owner(held, lock) || !touches) {
      result.push_back(held);
    } else if (held.mode == lock.mode) {
      merged.first = std::min(merged.first, held.first);
      merged.last = std::max(merged.last, held.last);
    } else {
      if (held.first < lock.first) result.emplace_back(held).last = lock.first - 1;
      if (held.last > lock.last) result.emplace_back(held).first = lock.last + 1;
    }
  }
  if (lock.mode != LockMode::kNone) result.push_back(merged);
  locks_ = std::move(result);
}

void RangeLocks::drop_mount(MountId mount) {
  std::erase_if(locks_, [mount](const RangeLock& held) { return held.mount == mount; });
}

}  // namespace safius
