#include "lhashd/attachment.h"

#include "common/limits.h"
#include "common/log.h"
#include "lhashd/filegroups.h"
#include "lhashd/locking.h"
#include "lhashd/reclaim.h"

namespace safius::lhashd {
namespace {

using lhash::AttachCall;
using Lock = std::unique_lock<std::mutex>;

uint64_t lease_ms(const Core& core) { return core.config.lease / std::chrono::milliseconds(1); }

Failure connection_closed() { return fail(Errc::kUnavailable, "the connection has ended"); }

Failure unknown_mount(const AttachCall& call) {
  if (call.purpose() == AttachCall::RECOVER) {
    return fail(Errc::kNotFound, "lhashd has no such mount: it retired or never attached");
  }
  return fail(Errc::kRolledBack,
              "lhashd does not know this mount, so its state was rolled back; put the latest copy "
              "of its state back");
}

Result<std::shared_ptr<Mount>> find_mount(Core& core, const Connection& connection,
                                          const AttachCall& call) {
  const auto nonce = Nonce::parse(call.nonce());
  if (!nonce) return fail(Errc::kInvalid, "a nonce has {} bytes", Nonce::kSize);
  const PublicKey& key = connection.link->key();
  ASSIGN(const UserId user, core.rules.user_of(key));
  auto mount = core.mounts.find(*nonce);
  if (!mount && call.purpose() == AttachCall::START) return core.mounts.add(*nonce, key, user);
  if (!mount) return unknown_mount(call);
  if (mount->row.key != key || mount->row.user != user) {
    return fail(Errc::kDenied, "mount {} belongs to another key", raw(mount->id));
  }
  return mount;
}

Status check_txids(const Mount& mount, const AttachCall& call) {
  const uint64_t last = mount.progress.last_txid;
  if (last < call.lowest_txid()) {
    return fail(Errc::kRolledBack,
                "lhashd was rolled back: it has {} commits of mount {}, but acknowledged {}; put "
                "the latest copy of its state back",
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
    if (mount.retired && !mount.busy) return unknown_mount(call);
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
    if (mount.retired && !mount.busy) return unknown_mount(call);
    if (mount.row.standing == Standing::kRecovered && !mount.busy) {
      return fail(Errc::kFenced,
                  "mount {} was taken for dead and recovered from its log; start it afresh",
                  raw(mount.id));
    }
    if (mount.row.standing != Standing::kRecovered) disconnect(core, mount);
    if (!mount.busy) return {};
    core.changed.wait(lock);
  }
  return connection_closed();
}

// Durably, before the mount is told that it has a lease.
Status record_standing(Core& core, Lock& lock, Mount& mount, const AttachCall& call) {
  MountRow row = mount.row;
  const bool was_running = row.standing == Standing::kRunning;
  row.lease_ms = std::max(lease_ms(core), was_running ? row.lease_ms : 0);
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

void bind(Core& core, Connection& connection, const std::shared_ptr<Mount>& mount) {
  connection.mount = mount;
  mount->link = connection.link;
  mount->lost_claims = false;
  core.locks.set_presence(mount->id, Presence::kAway);
  core.locks.begin_reclaim(mount->id);
  core.ranges.set_lapsed(mount->id, false);
  core.ranges.begin_reclaim(mount->id);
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
  TRY(recovers ? await_death(core, lock, connection, *mount, call)
               : fence(core, lock, connection, *mount, call));
  // This also fails after a commit that is in doubt, which `last_txid` could not speak for.
  TRY(record_standing(core, lock, *mount, call));
  if (recovers) drop_all_locks(core, *mount);
  if (connection.closed) return connection_closed();
  bind(core, connection, mount);
  log::info("mount {} of {} {} from {}", raw(mount->id), describe(*mount),
            recovers ? "is being recovered" : "attached", connection.link->name());

  lhash::AttachReply reply;
  reply.set_mount(raw(mount->id));
  reply.set_user(raw(mount->row.user));
  reply.set_last_txid(mount->progress.last_txid);
  reply.set_lease_ms(lease_ms(core));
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
  TRY(forget_topless_filegroups(core, mount->id));
  Lock lock(core.mutex);
  core.mounts.retire(*mount);
  TRY(core.mounts.persist(lock));
  if (mount->link) fail_waiting_calls(core, *mount);
  mount->link.reset();
  connection.mount.reset();
  drop_all_locks(core, *mount);
  core.mounts.forget(*mount);
  log::info("mount {} of {} retired", raw(mount->id), describe(*mount));
  return {};
}

Status renew(Core& core, Connection& connection) {
  const std::lock_guard lock(core.mutex);
  ASSIGN(const auto mount, attached_mount(connection));
  extend_lease(core, *mount);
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
