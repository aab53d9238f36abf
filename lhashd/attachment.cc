#include "lhashd/attachment.h"

#include "common/limits.h"
#include "common/log.h"
#include "lhashd/filegroups.h"
#include "lhashd/locking.h"
#include "lhashd/reclaim.h"
#include "lhashd/repair/repair_rows.h"
#include "lhashd/roster.h"

namespace safius::lhashd {
namespace {

using lhash::AttachCall;
using Lock = std::unique_lock<std::mutex>;

constexpr Duration kShortestLease = std::chrono::milliseconds(100);
constexpr size_t kMaxFaultBytes = 512;

uint64_t in_ms(Duration duration) { return duration / std::chrono::milliseconds(1); }

Failure unknown_mount(Core& core, const AttachCall& call) {
  if (call.purpose() == AttachCall::RECOVER) {
    return fail(Errc::kNotFound, "lhashd has no such mount: it retired or never attached");
  }
  const auto barred = core.journal.get(barred_key(Nonce::parse(call.nonce()).value_or(Nonce{})));
  if (!barred) return Failure(barred.error());
  if (*barred) {
    return fail(Errc::kFenced,
                "`safius-admin fsck --repair` took this mount for dead after its lease had lapsed; "
                "start it afresh");
  }
  return fail(Errc::kRolledBack,
              "lhashd does not know this mount, so its state was rolled back; put the latest copy "
              "of its state back, or run `safius-admin recover --force`");
}

// What an ended key left behind, another key of the user may recover.
Status check_mount_owner(Core& core, const Caller& caller, const Mount& mount,
                         const AttachCall& call) {
  if (mount.row.key == caller.key) return {};
  if (mount.row.user == caller.user && call.purpose() == AttachCall::RECOVER) {
    ASSIGN(const auto row, read_row<KeyRow>(core.journal, key_of(Table::kKeys, mount.row.key)));
    if (row.state != KeyState::kLive) return {};
  }
  return fail(Errc::kDenied, "mount {} belongs to another key", raw(mount.id));
}

Result<std::shared_ptr<Mount>> find_mount(Core& core, const Connection& connection,
                                          const AttachCall& call) {
  const auto nonce = Nonce::parse(call.nonce());
  if (!nonce) return fail(Errc::kInvalid, "a nonce has {} bytes", Nonce::kSize);
  ASSIGN(const Caller caller, identify(core, connection.link->key()));
  auto mount = core.mounts.find(*nonce);
  if (!mount && call.purpose() == AttachCall::START) {
    return core.mounts.add(*nonce, caller.key, caller.user);
  }
  if (!mount) return unknown_mount(core, call);
  TRY(check_mount_owner(core, caller, *mount, call));
  return mount;
}

Status check_txids(const Mount& mount, const AttachCall& call) {
  const uint64_t last = mount.progress.last_txid;
  if (last < call.lowest_txid()) {
    return fail(Errc::kRolledBack,
                "lhashd was rolled back: it has {} commits of mount {}, but acknowledged {}; put "
                "the latest copy of its state back, or run `safius-admin recover --force`",
                last, raw(mount.id), call.lowest_txid());
  }
  if (last > call.highest_txid()) {
    return fail(Errc::kStale, "this log of mount {} is an old copy: it ends at commit {} of {}",
                raw(mount.id), call.highest_txid(), last);
  }
  return {};
}

// Returns once the mount is idle and not connected. It changes nothing.
Status await_death(Core& core, Lock& lock, const Connection& connection, const Mount& mount,
                   const AttachCall& call) {
  const uint64_t renewals = mount.renewals;
  bool probed = false;
  while (!connection.closed) {
    if (mount.retired && !mount.busy) return unknown_mount(core, call);
    if (!mount.busy) TRY(check_txids(mount, call));
    if (mount.link && mount.renewals != renewals) {
      return fail(Errc::kBusy, "mount {} is still running, as {}", raw(mount.id), describe(mount));
    }
    if (!mount.link && !mount.busy) return {};
    if (mount.link && !std::exchange(probed, true)) {
      mount.link->post_notice(lhash::PROBE, lhash::Empty());
    }
    core.changed.wait(lock);
  }
  return connection_closed();
}

// Returns once the earlier connection can do nothing more.
Status fence(Core& core, Lock& lock, const Connection& connection, Mount& mount,
             const AttachCall& call) {
  while (!connection.closed) {
    if (mount.retired && !mount.busy) return unknown_mount(core, call);
    if (mount.row.standing == Standing::kRecovered && !mount.busy) {
      return fail(Errc::kFenced,
                  "mount {} was taken for dead and recovered from its log; start it afresh",
                  raw(mount.id));
    }
    if (mount.row.standing != Standing::kRecovered) disconnect(core, mount);
    if (!mount.busy && !mount.cut_off) return {};
    core.changed.wait(lock);
  }
  return connection_closed();
}

// `last_txid` answers a commit, so it too must wait until storaged knows of the commit's moves.
Status await_turn(Core& core, Lock& lock, const Connection& connection, Mount& mount,
                  const AttachCall& call) {
  uint64_t awaited = core.sender.granted();
  while (true) {
    TRY(call.purpose() == AttachCall::RECOVER ? await_death(core, lock, connection, mount, call)
                                              : fence(core, lock, connection, mount, call));
    if (mount.progress.move_rule <= awaited) return {};
    awaited = mount.progress.move_rule;
    lock.unlock();
    // A store that refuses rules can still be read from.
    (void)await_rules(core, connection, awaited);
    lock.lock();
  }
}

// A RENEW cannot shorten a lease, so near its key's expiry a mount gets half of the time that is
// left, and attaches again when that no longer fits.
Status choose_lease(Core& core, const Caller& caller, Mount& mount) {
  const Duration half = time_until(core.env.clock, caller.expires_seconds) / 2;
  if (half < kShortestLease) return key_refusal(caller, KeyState::kExpired);
  mount.lease = std::min(core.config.lease, half);
  mount.key_expires_seconds = caller.expires_seconds;
  mount.key_ended = false;
  return {};
}

// Durably, before the mount is told that it has a lease.
Status record_standing(Core& core, Lock& lock, const Caller& caller, Mount& mount,
                       const AttachCall& call) {
  // It is about to lose locks, and may not hear of that before a restart.
  if (mount.lost_access) {
    core.mounts.cast_doubt(mount);
    core.mounts.expose(mount);
  }
  MountRow row = mount.row;
  row.key = caller.key;
  const bool was_running = row.standing == Standing::kRunning;
  row.lease_ms = std::max(in_ms(core.config.lease), was_running ? row.lease_ms : 0);
  row.standing = call.purpose() == AttachCall::RECOVER ? Standing::kRecovered : Standing::kRunning;
  if (!call.label().empty()) row.label = call.label();
  if (row != mount.row) core.mounts.mark_changed(mount);
  mount.row = std::move(row);
  mount.lapsed = false;
  mount.busy = mount.attaching = true;
  extend_lease(core, mount);
  Status persisted = core.mounts.persist(lock);
  extend_lease(core, mount);
  mount.busy = mount.attaching = false;
  core.changed.notify_all();
  return persisted;
}

void drop_all_locks(Core& core, Mount& mount) {
  core.locks.drop_mount(mount.id);
  core.ranges.drop_mount(mount.id);
  mount.locks_known = true;
  deliver(core);
  stop_awaiting(core, mount.id);
}

Status bind(Core& core, Connection& connection, const std::shared_ptr<Mount>& mount) {
  core.locks.set_presence(mount->id, Presence::kAway);
  core.locks.begin_reclaim(mount->id);
  core.ranges.set_lapsed(mount->id, false);
  core.ranges.begin_reclaim(mount->id);
  // It has heard of the loss now, and need never send the RECLAIM that would drop these.
  if (mount->lost_access) {
    const Status dropped = drop_forbidden_locks(core, *mount);
    deliver(core);
    TRY(dropped);
  }
  connection.mount = mount;
  mount->link = connection.link;
  mount->lost_claims = mount->lost_access = false;
  mount->used_filegroups.clear();
  ++mount->attachments;
  core.changed.notify_all();
  return {};
}

Status check_call(const AttachCall& call) {
  if (!AttachCall::Purpose_IsValid(call.purpose())) {
    return fail(Errc::kUnsupported, "unknown purpose {}", static_cast<int>(call.purpose()));
  }
  if (call.label().size() > kMaxLabelBytes) {
    return fail(Errc::kLimit, "a mount's label has at most {} bytes", kMaxLabelBytes);
  }
  return {};
}

// The connection goes on after RETIRE, so its waiting calls need answers.
void fail_waiting_calls(Core& core, const Mount& mount) {
  const Error error{Errc::kFenced, "the mount has retired"};
  for (const uint32_t id : core.locks.drop_waiting(mount.id)) {
    mount.link->post_error(lhash::LOCK, id, error);
  }
  for (const RangeCall& call : core.grace.range_calls[mount.id]) {
    mount.link->post_error(lhash::RANGE_LOCK, call.id, error);
  }
  core.grace.range_calls.erase(mount.id);
}

}  // namespace

Result<lhash::AttachReply> attach(Core& core, Connection& connection, const AttachCall& call) {
  TRY(check_call(call));
  Lock lock(core.mutex);
  if (connection.mount) return fail(Errc::kInvalid, "this connection already has a mount");
  if (connection.closed) return connection_closed();
  TRY(core.journal.writable());
  ASSIGN(const auto mount, find_mount(core, connection, call));
  const bool recovers = call.purpose() == AttachCall::RECOVER;
  TRY(await_turn(core, lock, connection, *mount, call));
  // Keys may have ended during each wait.
  ASSIGN(const Caller caller, identify(core, connection.link->key()));
  TRY(check_mount_owner(core, caller, *mount, call));
  TRY(choose_lease(core, caller, *mount));
  // This also fails after a commit that is in doubt, which `last_txid` could not speak for.
  TRY(record_standing(core, lock, caller, *mount, call));
  TRY(identify(core, caller.key));
  if (recovers) drop_all_locks(core, *mount);
  if (connection.closed) return connection_closed();
  TRY(bind(core, connection, mount));
  log::info("mount {} of {} {} from {}", raw(mount->id), describe(*mount),
            recovers ? "is being recovered" : "attached", connection.link->name());

  lhash::AttachReply reply;
  reply.set_mount(raw(mount->id));
  reply.set_user(raw(mount->row.user));
  reply.set_last_txid(mount->progress.last_txid);
  reply.set_lease_ms(in_ms(mount->lease));
  reply.set_latest_grant(core.evidence.latest().grant);
  return reply;
}

Status retire(Core& core, Connection& connection) {
  ASSIGN(const BusyMount mount, BusyMount::acquire(core, connection));
  TRY(core.journal.writable());
  if (const uint64_t orphans = mount->progress.tally.orphans; orphans > 0) {
    return fail(Errc::kBusy, "mount {} still has {} orphans; delete them first", raw(mount->id),
                orphans);
  }
  return end_mount(core, *mount, &connection);
}

Status end_mount(Core& core, Mount& mount, Connection* connection) {
  TRY(forget_topless_filegroups(core, mount.id));
  Lock lock(core.mutex);
  core.mounts.retire(mount);
  TRY(core.mounts.persist(lock));
  if (mount.link) fail_waiting_calls(core, mount);
  mount.link.reset();
  if (connection != nullptr) connection->mount.reset();
  drop_all_locks(core, mount);
  core.mounts.forget(mount);
  log::info("mount {} of {} retired", raw(mount.id), describe(mount));
  return {};
}

Status renew(Core& core, Connection& connection, const lhash::RenewCall& call) {
  const std::lock_guard lock(core.mutex);
  ASSIGN(const auto mount, attached_mount(connection));
  if (time_until(core.env.clock, mount->key_expires_seconds) < mount->lease) {
    disconnect(core, *mount);
    return fail(Errc::kUnavailable, "the lease would outlast the delegation; attach again");
  }
  extend_lease(core, *mount);
  mount->fault = call.fault().substr(0, kMaxFaultBytes);
  core.changed.notify_all();
  return {};
}

void close_connection(Core& core, Connection& connection) {
  const std::lock_guard lock(core.mutex);
  connection.closed = true;
  if (const auto mount = attached_mount(connection)) disconnect(core, **mount);
  core.changed.notify_all();
}

void disconnect(Core& core, Mount& mount) {
  if (!mount.link) return;
  std::exchange(mount.link, nullptr)->disconnect();
  mount.reclaimed = false;
  mount.reclaim_waits = false;
  core.locks.set_presence(mount.id, Presence::kAway);
  core.locks.drop_waiting(mount.id);
  core.ranges.drop_waiting(mount.id);
  core.grace.range_calls.erase(mount.id);
  deliver(core);
  core.changed.notify_all();
}

}  // namespace safius::lhashd
