#include "lhashd/range_table.h"

#include <algorithm>

#include "common/limits.h"

namespace safius::lhashd {
namespace {

size_t count_of(const RangeLocks& locks, MountId mount) {
  return std::count_if(locks.all().begin(), locks.all().end(),
                       [mount](const RangeLock& lock) { return lock.mount == mount; });
}

Failure too_many_ranges() {
  return fail(Errc::kLimit, "a mount may hold or wait for at most {} advisory locks",
              kMaxRangeLocksPerMount);
}

}  // namespace

Result<std::optional<RangeLock>> RangeTable::apply(InodeNumber inode, const RangeLock& lock,
                                                   Action action) {
  stop_waiting(inode, lock);
  auto result = decide(inode, lock, action);
  drop_if_unused(inode);
  return result;
}

Result<std::optional<RangeLock>> RangeTable::decide(InodeNumber inode, const RangeLock& lock,
                                                    Action action) {
  Entry& entry = entries_[inode];
  MountRanges& own = mounts_[lock.mount];
  if (const std::vector<RangeLock> in_the_way = blockers(entry, lock); !in_the_way.empty()) {
    if (action != Action::kTryAndWait) return in_the_way.front();
    if (!lock.is_flock && would_deadlock(inode, lock)) {
      return fail(Errc::kDeadlock, "waiting for this advisory lock would deadlock");
    }
    if (own.waits.size() >= kMaxRangeLocksPerMount) return too_many_ranges();
    entry.waiting.push_back(lock);
    own.waits.emplace(lock.owner, inode);
    return in_the_way.front();
  }
  if (action == Action::kTest) return std::nullopt;
  TRY(set(inode, lock));
  own.lost.erase(inode);
  while (const auto lapsed = entry.locks.conflict(lock)) {
    clear(lapsed->mount, inode);
    mounts_[lapsed->mount].lost.insert(inode);
  }
  wake(inode);
  return std::nullopt;
}

void RangeTable::set_lapsed(MountId mount, bool lapsed) {
  MountRanges& own = mounts_[mount];
  own.lapsed = lapsed;
  if (!lapsed) return;
  for (const auto& [inode, count] : own.counts) wake(inode);
}

void RangeTable::drop_waiting(MountId mount) {
  for (const auto& [owner, inode] : std::exchange(mounts_[mount].waits, {})) {
    std::erase_if(entries_[inode].waiting,
                  [mount](const RangeLock& lock) { return lock.mount == mount; });
    drop_if_unused(inode);
  }
}

void RangeTable::drop_mount(MountId mount) {
  drop_waiting(mount);
  begin_reclaim(mount);
  finish_reclaim(mount);
  mounts_.erase(mount);
}

void RangeTable::begin_reclaim(MountId mount) {
  MountRanges& own = mounts_[mount];
  own.claims.clear();
  own.refused.clear();
}

Result<bool> RangeTable::reclaim(InodeNumber inode, const RangeLock& claim) {
  MountRanges& own = mounts_[claim.mount];
  if (own.claims.size() >= kMaxRangeLocksPerMount) return too_many_ranges();
  if (own.lost.contains(inode) || entries_[inode].locks.conflict(claim) || !set(inode, claim)) {
    refuse(claim.mount, inode);
    return false;
  }
  own.claims.emplace_back(inode, claim);
  return true;
}

void RangeTable::refuse(MountId mount, InodeNumber inode) {
  MountRanges& own = mounts_[mount];
  if (own.refused.size() < kMaxRangeLocksPerMount) {
    own.lost.insert(inode);
    own.refused.insert(inode);
  }
  clear(mount, inode);
  wake(inode);
  drop_if_unused(inode);
}

bool RangeTable::finish_reclaim(MountId mount) {
  MountRanges& own = mounts_[mount];
  const std::map<InodeNumber, size_t> before = own.counts;
  for (const auto& [inode, count] : before) clear(mount, inode);
  for (const auto& [inode, claim] : std::exchange(own.claims, {})) {
    if (!own.lost.contains(inode) && before.contains(inode)) entries_[inode].locks.set(claim);
  }
  for (const auto& [inode, count] : before) {
    if (const size_t kept = count_of(entries_[inode].locks, mount); kept > 0) {
      own.counts[inode] = kept;
      own.total += kept;
    }
    wake(inode);
    drop_if_unused(inode);
  }
  own.lost = std::exchange(own.refused, {});
  return own.lost.empty();
}

std::map<InodeNumber, LockMode> RangeTable::modes_of(MountId mount) {
  std::map<InodeNumber, LockMode> modes;
  for (const auto& [inode, count] : mounts_[mount].counts) {
    for (const RangeLock& held : entries_[inode].locks.all()) {
      if (held.mount == mount) modes[inode] = std::max(modes[inode], held.mode);
    }
  }
  return modes;
}

std::map<MountId, LockMode> RangeTable::holders_of(InodeNumber inode) const {
  std::map<MountId, LockMode> modes;
  const auto found = entries_.find(inode);
  if (found == entries_.end()) return modes;
  for (const RangeLock& held : found->second.locks.all()) {
    modes[held.mount] = std::max(modes[held.mount], held.mode);
  }
  return modes;
}

// Leaves out the locks of lapsed mounts.
std::vector<RangeLock> RangeTable::blockers(const Entry& entry, const RangeLock& wanted) const {
  std::vector<RangeLock> found;
  for (const RangeLock& held : entry.locks.all()) {
    if (conflicts(held, wanted) && !mounts_.at(held.mount).lapsed) found.push_back(held);
  }
  return found;
}

bool RangeTable::would_deadlock(InodeNumber inode, const RangeLock& wanted) const {
  std::set<std::pair<MountId, uint64_t>> seen;
  std::vector<RangeLock> pending = blockers(entries_.at(inode), wanted);
  while (!pending.empty()) {
    const RangeLock held = pending.back();
    pending.pop_back();
    if (same_owner(held, wanted)) return true;
    if (!seen.emplace(held.mount, held.owner).second) continue;
    const auto& waits = mounts_.at(held.mount).waits;
    for (auto wait = waits.lower_bound({held.owner, InodeNumber{}});
         wait != waits.end() && wait->first == held.owner; ++wait) {
      const Entry& entry = entries_.at(wait->second);
      for (const RangeLock& awaited : entry.waiting) {
        if (!same_owner(awaited, held)) continue;
        const std::vector<RangeLock> next = blockers(entry, awaited);
        pending.insert(pending.end(), next.begin(), next.end());
      }
    }
  }
  return false;
}

// Even unlocking can pass the limit, by splitting a range, so the result is counted first.
Status RangeTable::set(InodeNumber inode, const RangeLock& lock) {
  MountRanges& own = mounts_[lock.mount];
  RangeLocks& locks = entries_[inode].locks;
  RangeLocks changed = locks;
  changed.set(lock);
  const size_t total = own.total + changed.all().size() - locks.all().size();
  if (total > kMaxRangeLocksPerMount) return too_many_ranges();
  if ((own.counts[inode] += total - own.total) == 0) own.counts.erase(inode);
  own.total = total;
  locks = std::move(changed);
  return {};
}

void RangeTable::clear(MountId mount, InodeNumber inode) {
  MountRanges& own = mounts_[mount];
  entries_[inode].locks.drop_mount(mount);
  own.total -= own.counts[inode];
  own.counts.erase(inode);
}

void RangeTable::stop_waiting(InodeNumber inode, const RangeLock& lock) {
  if (mounts_[lock.mount].waits.erase({lock.owner, inode}) == 0) return;
  std::erase_if(entries_[inode].waiting, [&](const RangeLock& awaited) {
    return awaited.mount == lock.mount && awaited.owner == lock.owner;
  });
}

void RangeTable::wake(InodeNumber inode) {
  const Entry& entry = entries_[inode];
  for (const RangeLock& awaited : entry.waiting) {
    if (blockers(entry, awaited).empty()) wakeups_.emplace(awaited.mount, inode);
  }
}

void RangeTable::drop_if_unused(InodeNumber inode) {
  const Entry& entry = entries_[inode];
  if (entry.locks.all().empty() && entry.waiting.empty()) entries_.erase(inode);
}

}  // namespace safius::lhashd
