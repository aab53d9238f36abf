#include "lhashd/lease_timer.h"

#include <algorithm>

#include "common/log.h"
#include "lhashd/attachment.h"
#include "lhashd/exposure.h"
#include "lhashd/locking.h"
#include "lhashd/reclaim.h"

namespace safius::lhashd {
namespace {

bool can_lapse(const Mount& mount) {
  return !mount.lapsed && !mount.attaching && !mount.reclaim_waits && !mount.retired;
}

void lapse(Core& core, Mount& mount) {
  log::warning("the lease of mount {} of {} lapsed", raw(mount.id), describe(mount));
  disconnect(core, mount);
  mount.lapsed = true;
  if (mount.row.standing == Standing::kRunning) mount.row.standing = Standing::kLapsed;
  core.changed.notify_all();
}

}  // namespace

LeaseTimer::LeaseTimer(Core& core)
    : core_(core), last_tick_(core.env.clock.now()), recalls_(core), thread_([this] { run(); }) {}

LeaseTimer::~LeaseTimer() {
  {
    const std::lock_guard lock(core_.mutex);
    stopping_ = true;
    stop_.notify_all();
  }
  thread_.join();
}

void LeaseTimer::run() {
  std::unique_lock lock(core_.mutex);
  while (!stopping_) {
    const Instant now = core_.env.clock.now();
    if (now - last_tick_ > core_.config.lease / 2) {
      forgive_stall(now);
    } else {
      recalls_.tick(now - last_tick_);
    }
    last_tick_ = now;
    tick(lock, now);
    if (!stopping_) core_.env.clock.wait_until(stop_, lock, next_tick(now));
  }
}

// Renewals may be waiting unread, or the mounts may have been suspended along with lhashd.
void LeaseTimer::forgive_stall(Instant now) {
  log::warning("lhashd did not run for {} ms, so every running lease starts afresh",
               (now - last_tick_) / std::chrono::milliseconds(1));
  const Instant fresh = now + core_.config.lease;
  for (const auto& [id, mount] : core_.mounts.all()) {
    mount->expires = std::max(mount->expires, fresh);
  }
  core_.grace.deadline = std::max(core_.grace.deadline, fresh);
}

std::vector<std::shared_ptr<Mount>> LeaseTimer::mark_overdue(Instant now) {
  const bool grace_is_up = core_.grace.active && now >= core_.grace.deadline;
  std::vector<std::shared_ptr<Mount>> overdue;
  for (const auto& [id, mount] : core_.mounts.all()) {
    if (can_lapse(*mount) && now >= mount->expires) {
      lapse(core_, *mount);
    } else if (!grace_is_up || !core_.grace.awaited.contains(id) || mount->reclaim_waits) {
      continue;
    }
    core_.mounts.cast_doubt(*mount);
    expose_to_waiters(core_, *mount);
    overdue.push_back(mount);
  }
  return overdue;
}

// The doubt is durable before anybody gets an overdue mount's locks, so that after a restart its
// claims come after theirs.
void LeaseTimer::tick(std::unique_lock<std::mutex>& lock, Instant now) {
  const auto overdue = mark_overdue(now);
  if (!core_.mounts.persist(lock)) return;
  for (const auto& mount : overdue) {
    if (!mount->lapsed || mount->retired) continue;
    core_.locks.set_presence(mount->id, Presence::kLapsed);
    core_.ranges.set_lapsed(mount->id, true);
    if (mount->key_ended && !mount->busy) {
      core_.locks.drop_mount(mount->id);
      core_.ranges.drop_mount(mount->id);
    }
    if (std::exchange(mount->cut_off, false)) core_.changed.notify_all();
  }
  deliver(core_);
  for (const auto& mount : overdue) stop_awaiting(core_, mount->id);
}

Instant LeaseTimer::next_tick(Instant now) const {
  Instant next = now + core_.config.lease / 8;
  for (const auto& [id, mount] : core_.mounts.all()) {
    if (can_lapse(*mount)) next = std::min(next, mount->expires);
  }
  if (core_.grace.active && core_.grace.deadline > now) next = std::min(next, core_.grace.deadline);
  return next;
}

}  // namespace safius::lhashd
