#include "lhashd/reclaim.h"

#include <algorithm>

#include "common/limits.h"
#include "common/log.h"
#include "lhashd/exposure.h"
#include "lhashd/locking.h"

namespace safius::lhashd {
namespace {

// A lock that two mounts claim went from the one that lapsed first to the other.
uint64_t rank_of(const Mount& mount) { return mount.row.doubt == 0 ? UINT64_MAX : mount.row.doubt; }

bool must_let_others_claim_first(const Core& core, const Mount& mount) {
  if (!core.grace.active || mount.locks_known) return false;
  if (!core.grace.awaited.contains(mount.id)) return true;
  return std::any_of(core.grace.awaited.begin(), core.grace.awaited.end(), [&](MountId other) {
    return rank_of(core.mounts.at(other)) > rank_of(mount);
  });
}

Status check_claims(const lhash::ReclaimCall& call) {
  TRY(check_message_size(call.claims_size()));
  for (const auto& claim : call.claims()) {
    ASSIGN(const LockMode mode, parse_mode(claim.mode()));
    if (mode == LockMode::kNone) return fail(Errc::kInvalid, "a claim needs a lock mode");
  }
  for (const auto& range : call.ranges()) TRY(parse_range(MountId{}, range));
  return {};
}

Result<bool> claim_inode(Core& core, const Mount& mount, const lhash::ReclaimCall::Claim& claim) {
  const LockRequest request{mount.id, InodeNumber{claim.inode()},
                            static_cast<LockMode>(claim.mode()), claim.hold()};
  ASSIGN(const Eligibility found, judge(core, mount, request, Gravity::kMinor));
  if (found.outcome == lhash::LockReply::DENIED) return false;
  if (mount.locks_known) return core.locks.reclaim(request, false);
  if (core.locks.held_count(mount.id) >= kMaxLocksPerMount &&
      core.locks.mode_of(mount.id, request.inode) == LockMode::kNone) {
    return too_many_locks();
  }
  if (request.mode == LockMode::kExclusive && may_have_lost(core, mount, request.inode)) {
    return false;
  }
  const bool unmoved =
      is_rename_lock(request.inode) || Address::parse(claim.address()) == found.row.idata.address;
  return found.outcome == lhash::LockReply::GRANTED && unmoved && core.locks.reclaim(request, true);
}

Result<bool> claim_range(Core& core, const Mount& mount, const lhash::RangeLock& claim) {
  const InodeNumber inode{claim.inode()};
  ASSIGN(const RangeLock range, parse_range(mount.id, claim));
  const Status allowed = check_range_access(core, mount, inode, range.mode);
  // Locks on a file that was removed meanwhile guard nothing, but its users still unlock them.
  if (allowed || allowed.error().code == Errc::kStale) return core.ranges.reclaim(inode, range);
  if (allowed.error().code != Errc::kDenied) return Failure(allowed.error());
  core.ranges.refuse(mount.id, inode);
  return false;
}

Status list_orphans(Journal& journal, MountId mount, lhash::ReclaimReply& reply) {
  const std::string prefix = key_of(Table::kOrphans, mount);
  return journal.scan(prefix, prefix, [&](std::string_view key, std::string_view) {
    reply.add_orphans(last_part_of<uint64_t>(key));
    return static_cast<size_t>(reply.orphans_size()) < kMaxLocksPerMessage;
  });
}

void finish_reclaiming(Core& core, Mount& mount) {
  core.locks.finish_reclaim(mount.id);
  core.locks.set_presence(mount.id, Presence::kPresent);
  const bool kept_ranges = core.ranges.finish_reclaim(mount.id);
  mount.locks_known = true;
  mount.reclaimed = true;
  // After a loss the doubt stays: the reply that tells of it may never arrive.
  if (kept_ranges && !mount.lost_claims) core.mounts.lift_doubt(mount);
}

Status answer_claims(Core& core, Mount& mount, uint32_t id, const lhash::ReclaimCall& call) {
  lhash::ReclaimReply reply;
  for (const auto& claim : call.claims()) {
    ASSIGN(const bool kept, claim_inode(core, mount, claim));
    if (!kept) reply.add_lost_inodes(claim.inode());
    mount.lost_claims = mount.lost_claims || !kept;
  }
  std::set<uint64_t> lost_ranges;
  for (const auto& range : call.ranges()) {
    ASSIGN(const bool kept, claim_range(core, mount, range));
    if (!kept && lost_ranges.insert(range.inode()).second) {
      reply.add_lost_range_inodes(range.inode());
    }
  }
  if (reply.lost_inodes_size() > 0 || !lost_ranges.empty()) {
    log::warning("mount {} of {} lost {} locks, and its advisory locks on {} inodes", raw(mount.id),
                 describe(mount), reply.lost_inodes_size(), lost_ranges.size());
  }
  if (call.last()) {
    TRY(list_orphans(core.journal, mount.id, reply));
    finish_reclaiming(core, mount);
  }
  mount.link->post_reply(lhash::RECLAIM, id, reply);
  if (call.last()) stop_awaiting(core, mount.id);
  return {};
}

}  // namespace

Status reclaim(Core& core, Connection& connection, uint32_t id, const lhash::ReclaimCall& call) {
  TRY(check_claims(call));
  std::unique_lock lock(core.mutex);
  ASSIGN(const auto mount, attached_mount(connection));
  if (mount->reclaimed) return fail(Errc::kInvalid, "this connection has sent its last RECLAIM");
  const bool has_claims = call.claims_size() > 0 || call.ranges_size() > 0;
  while (has_claims && must_let_others_claim_first(core, *mount)) {
    mount->reclaim_waits = true;
    core.changed.wait(lock);
    TRY(attached_mount(connection));
  }
  if (!mount->locks_known && call.claims_size() > 0) {
    std::vector<uint64_t> inodes;
    for (const auto& claim : call.claims()) inodes.push_back(claim.inode());
    TRY(expose_holders(core, lock, mount->id, inodes));
    TRY(attached_mount(connection));
  }
  // A mount need not renew before its RECLAIM is answered, so the wait does not count against it.
  if (std::exchange(mount->reclaim_waits, false)) extend_lease(core, *mount);
  Status answered = answer_claims(core, *mount, id, call);
  deliver(core);
  return answered;
}

void begin_grace(Core& core) {
  const Instant now = core.env.clock.now();
  for (const auto& [id, mount] : core.mounts.all()) {
    if (mount->row.standing != Standing::kRunning) continue;
    mount->lapsed = false;
    mount->expires = now + std::chrono::milliseconds(mount->row.lease_ms);
    core.grace.deadline = std::max(core.grace.deadline, mount->expires);
    core.grace.awaited.insert(id);
  }
  if (core.grace.awaited.empty()) return;
  core.grace.active = true;
  core.locks.set_paused(true);
  log::info("waiting for {} mounts to reclaim their locks", core.grace.awaited.size());
}

void stop_awaiting(Core& core, MountId mount) {
  if (core.grace.awaited.erase(mount) == 0) return;
  core.changed.notify_all();
  if (!core.grace.awaited.empty()) return;
  log::info("the grace period is over; granting locks again");
  core.grace.active = false;
  core.locks.set_paused(false);
  for (const auto& [id, calls] : std::exchange(core.grace.range_calls, {})) {
    for (const RangeCall& call : calls) answer_range_call(core, core.mounts.at(id), call);
  }
  deliver(core);
}

}  // namespace safius::lhashd
