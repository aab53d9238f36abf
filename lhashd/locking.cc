#include "lhashd/locking.h"

#include "common/limits.h"
#include "lhashd/exposure.h"

namespace safius::lhashd {
namespace {

using lhash::LockReply;
using Outcome = LockAnswer::Outcome;

// Keeps a reply that is all HELD within a frame's header.
constexpr size_t kMaxHolderNamesPerReply = 512;

Access access_for(LockMode mode) {
  return mode == LockMode::kExclusive ? Access::kWrite : Access::kRead;
}

Status check_range_call(Core& core, const Mount& mount, const RangeCall& call) {
  if (call.lock.mode == LockMode::kNone) return {};
  const bool tests = call.action == RangeTable::Action::kTest;
  return check_range_access(core, mount, call.inode, tests ? LockMode::kShared : call.lock.mode);
}

void fill_entry(const LockAnswer& answer, const Idata& idata, LockReply::Entry& entry) {
  switch (answer.outcome) {
    case Outcome::kGranted:
      entry.set_ticket(answer.ticket);
      fill_idata(idata, entry);
      return entry.set_outcome(LockReply::GRANTED);
    case Outcome::kContended:
      return entry.set_outcome(LockReply::CONTENDED);
    case Outcome::kHeld:
      return entry.set_outcome(LockReply::HELD);
    case Outcome::kAbsent:
      return entry.set_outcome(LockReply::ABSENT);
  }
}

// The inode may have changed while the request waited, so it is looked up again.
void post(Core& core, const LockTable::Answered& event) {
  const auto& [request, answer] = event;
  const Mount& mount = core.mounts.at(request.mount);
  Result<Eligibility> found = Eligibility{.outcome = LockReply::GRANTED};
  if (answer.outcome == Outcome::kGranted) {
    found = judge(core, mount, request, Gravity::kMinor);
    if (!found || found->outcome != LockReply::GRANTED) {
      core.locks.release(mount.id, request.inode, LockMode::kNone, answer.ticket);
    }
  }
  if (!mount.link) return;
  if (!found) return mount.link->post_error(lhash::LOCK, request.call, found.error());
  LockReply reply;
  LockReply::Entry& entry = *reply.add_entries();
  entry.set_outcome(found->outcome);
  if (found->outcome == LockReply::GRANTED) fill_entry(answer, found->row.idata, entry);
  if (answer.outcome == Outcome::kHeld) entry.set_holder(describe(core.mounts.at(answer.holder)));
  mount.link->post_reply(lhash::LOCK, request.call, reply);
}

void post(Core& core, const LockTable::Recalled& event) {
  lhash::RecallNotice notice;
  notice.set_inode(raw(event.inode));
  notice.set_keep_mode(raw(event.keep));
  if (const auto& link = core.mounts.at(event.mount).link) link->post_notice(lhash::RECALL, notice);
}

Status check_room_for_locks(const Core& core, MountId mount, const lhash::LockCall& call) {
  size_t total = core.locks.held_count(mount) + core.locks.waiting_count(mount);
  if (total + call.inodes_size() <= kMaxLocksPerMount) return {};
  for (const uint64_t inode : call.inodes()) {
    if (core.locks.mode_of(mount, InodeNumber{inode}) == LockMode::kNone) ++total;
  }
  if (total > kMaxLocksPerMount) return too_many_locks();
  return {};
}

bool waits(const lhash::LockCall& call) { return call.inodes_size() == 1 && !call.no_wait(); }

Status queue_request(Core& core, const LockRequest& request) {
  if (core.locks.waiting_count(request.mount) >= kMaxLocksPerMessage) {
    return fail(Errc::kLimit, "a mount may have at most {} lock calls waiting",
                kMaxLocksPerMessage);
  }
  core.locks.enqueue(request);
  return {};
}

Status answer_lock_call(Core& core, const Mount& mount, uint32_t id, const lhash::LockCall& call,
                        LockMode mode) {
  // Every read comes first, so that a failed call has taken no lock.
  std::vector<Eligibility> rows;
  const Gravity gravity = mode == LockMode::kExclusive ? Gravity::kGrave : Gravity::kMinor;
  for (const uint64_t inode : call.inodes()) {
    const LockRequest request{mount.id, InodeNumber{inode}, mode, call.hold()};
    ASSIGN(rows.emplace_back(), judge(core, mount, request, gravity));
  }
  LockReply reply;
  size_t names = 0;
  for (int i = 0; i < call.inodes_size(); ++i) {
    const auto& [outcome, row] = rows[i];
    LockReply::Entry& entry = *reply.add_entries();
    entry.set_outcome(outcome);
    if (outcome != LockReply::GRANTED) continue;
    const LockRequest request{mount.id, InodeNumber{call.inodes(i)}, mode, call.hold(), id};
    const bool recovering = mount.row.standing == Standing::kRecovered && row.orphan_of == mount.id;
    const LockAnswer answer = mode == LockMode::kNone ? LockAnswer{.outcome = Outcome::kGranted}
                                                      : core.locks.try_lock(request, recovering);
    if (answer.outcome == Outcome::kContended && waits(call)) return queue_request(core, request);
    fill_entry(answer, row.idata, entry);
    if (answer.outcome == Outcome::kHeld && names++ < kMaxHolderNamesPerReply) {
      entry.set_holder(describe(core.mounts.at(answer.holder)));
    }
  }
  mount.link->post_reply(lhash::LOCK, id, reply);
  return {};
}

// With the journal failing. A call that waits does so until the restart ends its connection.
Status put_off(const Mount& mount, uint32_t id, const lhash::LockCall& call) {
  if (waits(call)) return {};
  LockReply reply;
  for (int i = 0; i < call.inodes_size(); ++i) {
    reply.add_entries()->set_outcome(LockReply::CONTENDED);
  }
  mount.link->post_reply(lhash::LOCK, id, reply);
  return {};
}

void fill_range(InodeNumber inode, const RangeLock& lock, lhash::RangeLock& out) {
  out.set_inode(raw(inode));
  out.set_owner(lock.owner);
  out.set_is_flock(lock.is_flock);
  out.set_mode(raw(lock.mode));
  out.set_first(lock.first);
  out.set_last(lock.last);
  out.set_pid(lock.pid);
  out.set_mount(raw(lock.mount));
}

Result<RangeTable::Action> parse_action(lhash::RangeLockCall::Action action) {
  switch (action) {
    case lhash::RangeLockCall::TRY:
      return RangeTable::Action::kTry;
    case lhash::RangeLockCall::TRY_AND_WAIT:
      return RangeTable::Action::kTryAndWait;
    case lhash::RangeLockCall::TEST:
      return RangeTable::Action::kTest;
    default:
      return fail(Errc::kUnsupported, "unknown advisory lock action {}", static_cast<int>(action));
  }
}

void apply_range_call(Core& core, const Mount& mount, const RangeCall& call) {
  const auto conflict = core.ranges.apply(call.inode, call.lock, call.action);
  if (!conflict) return mount.link->post_error(lhash::RANGE_LOCK, call.id, conflict.error());
  lhash::RangeLockReply reply;
  if (*conflict) fill_range(call.inode, **conflict, *reply.mutable_conflict());
  mount.link->post_reply(lhash::RANGE_LOCK, call.id, reply);
}

}  // namespace

Status lock_inodes(Core& core, Connection& connection, uint32_t id, const lhash::LockCall& call) {
  TRY(check_message_size(call.inodes_size()));
  ASSIGN(const LockMode mode, parse_mode(call.mode()));
  std::unique_lock lock(core.mutex);
  const bool was_exposed = connection.mount && connection.mount->row.is_exposed;
  ASSIGN(const auto mount,
         mode == LockMode::kNone ? attached_mount(connection) : reclaimed_mount(core, connection));
  ++core.lock_calls;
  if (mode != LockMode::kNone) {
    const std::span inodes(call.inodes().data(), call.inodes_size());
    // Or a restart would take the new locks too.
    Status exposed = was_exposed ? core.mounts.persist(lock) : Status();
    if (exposed) exposed = expose_holders(core, lock, mount->id, inodes);
    TRY(reclaimed_mount(core, connection));
    if (!exposed) return put_off(*mount, id, call);
    TRY(check_room_for_locks(core, mount->id, call));
  }
  Status answered = answer_lock_call(core, *mount, id, call, mode);
  deliver(core);
  return answered;
}

Status release_locks(Core& core, Connection& connection, const lhash::ReleaseNotice& notice) {
  TRY(check_message_size(notice.entries_size()));
  for (const auto& entry : notice.entries()) TRY(parse_mode(entry.keep_mode()));
  const std::lock_guard lock(core.mutex);
  ASSIGN(const auto mount, attached_mount(connection));
  for (const auto& entry : notice.entries()) {
    core.locks.release(mount->id, InodeNumber{entry.inode()},
                       static_cast<LockMode>(entry.keep_mode()), entry.ticket());
  }
  deliver(core);
  return {};
}

Status lock_range(Core& core, Connection& connection, uint32_t id,
                  const lhash::RangeLockCall& call) {
  const std::lock_guard lock(core.mutex);
  ASSIGN(const auto mount, reclaimed_mount(core, connection));
  RangeCall parsed{.id = id, .inode = InodeNumber{call.lock().inode()}};
  ASSIGN(parsed.lock, parse_range(mount->id, call.lock()));
  ASSIGN(parsed.action, parse_action(call.action()));
  const bool unlocks = parsed.lock.mode == LockMode::kNone;
  TRY(check_range_call(core, *mount, parsed));
  if (core.grace.active && (!unlocks || core.grace.range_calls.contains(mount->id))) {
    std::vector<RangeCall>& waiting = core.grace.range_calls[mount->id];
    if (waiting.size() >= kMaxLocksPerMessage) {
      return fail(Errc::kLimit, "a mount may have at most {} advisory lock calls waiting",
                  kMaxLocksPerMessage);
    }
    waiting.push_back(parsed);
    return {};
  }
  apply_range_call(core, *mount, parsed);
  deliver(core);
  return {};
}

void deliver(Core& core) {
  for (auto events = core.locks.take_events(); !events.empty(); events = core.locks.take_events()) {
    for (const LockTable::Event& event : events) {
      std::visit([&](const auto& known) { post(core, known); }, event);
    }
  }
  for (const auto& [id, inode] : core.ranges.take_wakeups()) {
    lhash::RangeFreedNotice notice;
    notice.set_inode(raw(inode));
    if (const auto& link = core.mounts.at(id).link) link->post_notice(lhash::RANGE_FREED, notice);
  }
}

// The inode may have moved while the call was put off.
void answer_range_call(Core& core, const Mount& mount, const RangeCall& call) {
  const Status allowed = check_range_call(core, mount, call);
  if (!allowed) return mount.link->post_error(lhash::RANGE_LOCK, call.id, allowed.error());
  apply_range_call(core, mount, call);
}

Result<Eligibility> look_up(Core& core, const Mount& mount, InodeNumber inode, LockMode mode) {
  if (is_rename_lock(inode)) {
    const FilegroupId filegroup{static_cast<uint32_t>(raw(inode))};
    const bool writes = use_filegroup(core, mount.id, filegroup) >= Access::kWrite;
    return Eligibility{writes ? LockReply::GRANTED : LockReply::DENIED,
                       {.idata = {.filegroup = filegroup}}};
  }
  ASSIGN(const auto row, find_row<InodeRow>(core.journal, key_of(Table::kInodes, inode)));
  if (!row || (row->orphan_of != MountId{} && row->orphan_of != mount.id)) return Eligibility{};
  const bool allowed = use_filegroup(core, mount.id, row->idata.filegroup) >= access_for(mode);
  return Eligibility{allowed ? LockReply::GRANTED : LockReply::DENIED, *row};
}

Result<Eligibility> judge(Core& core, const Mount& mount, const LockRequest& request,
                          Gravity gravity) {
  ASSIGN(Eligibility found, look_up(core, mount, request.inode, request.mode));
  const FilegroupId id = found.row.idata.filegroup;
  if (found.outcome == LockReply::DENIED) {
    const bool writes = request.mode == LockMode::kExclusive || is_rename_lock(request.inode);
    core.incidents.record(mount.row.key, gravity,
                          fmt::format("asked for a lock in filegroup {} without {} access", raw(id),
                                      writes ? "write" : "read"));
  }
  if (found.outcome != LockReply::GRANTED || !request.hold) return found;
  ASSIGN(const auto row, find_row<FilegroupRow>(core.journal, key_of(Table::kFilegroups, id)));
  if (row && row->kind == lhash::VOLUME && row->top == request.inode) return found;
  // The last pass of a move keeps renames out, however long it takes.
  if (row && is_rename_lock(request.inode) && row->source != FilegroupId{} &&
      row->owner == mount.row.user) {
    return found;
  }
  core.incidents.record(
      mount.row.key, Gravity::kGrave,
      fmt::format("asked to hold a lock in filegroup {} that is not a volume's", raw(id)));
  found.outcome = LockReply::DENIED;
  return found;
}

Status drop_forbidden_locks(Core& core, const Mount& mount) {
  for (const LockTable::Tenure& held : core.locks.tenures_of(mount.id)) {
    ASSIGN(const Eligibility found, look_up(core, mount, held.inode, held.mode));
    if (found.outcome != LockReply::DENIED) continue;
    core.locks.release(mount.id, held.inode, LockMode::kNone, held.ticket);
  }
  for (const auto& [inode, mode] : core.ranges.modes_of(mount.id)) {
    ASSIGN(const Eligibility found, look_up(core, mount, inode, mode));
    if (found.outcome == LockReply::DENIED) core.ranges.refuse(mount.id, inode);
  }
  return {};
}

void drop_forbidden_ranges(Core& core, InodeNumber inode, FilegroupId filegroup) {
  for (const auto& [mount, mode] : core.ranges.holders_of(inode)) {
    if (use_filegroup(core, mount, filegroup) < access_for(mode)) core.ranges.refuse(mount, inode);
  }
}

Status check_range_access(Core& core, const Mount& mount, InodeNumber inode, LockMode mode) {
  ASSIGN(const Eligibility found, look_up(core, mount, inode, mode));
  if (found.outcome == LockReply::DENIED) {
    return fail(Errc::kDenied, "{} may not {} filegroup {}; ask its owner", mount.user_name,
                mode == LockMode::kExclusive ? "write to" : "read", raw(found.row.idata.filegroup));
  }
  // A mount's own new inode need not be committed yet.
  if (found.outcome == LockReply::ABSENT && creator_of(inode) != mount.id) {
    return fail(Errc::kStale, "inode {:#x} has been removed", raw(inode));
  }
  return {};
}

void fill_idata(const Idata& idata, LockReply::Entry& entry) {
  if (idata.incarnation == 0) return;
  lhash::Idata& out = *entry.mutable_idata();
  out.set_address(idata.address.str());
  out.set_size(idata.size);
  out.set_incarnation(idata.incarnation);
  out.set_filegroup(raw(idata.filegroup));
}

Result<LockMode> parse_mode(uint32_t mode) {
  if (mode > raw(LockMode::kExclusive)) return fail(Errc::kInvalid, "unknown lock mode {}", mode);
  return static_cast<LockMode>(mode);
}

Result<RangeLock> parse_range(MountId mount, const lhash::RangeLock& message) {
  ASSIGN(const LockMode mode, parse_mode(message.mode()));
  if (message.first() > message.last() || message.last() > RangeLock::kEnd) {
    return fail(Errc::kInvalid, "{} to {} is not a range of a file", message.first(),
                message.last());
  }
  return RangeLock{mount,           message.owner(), message.is_flock(), mode,
                   message.first(), message.last(),  message.pid()};
}

Status check_message_size(int locks) {
  if (static_cast<size_t>(locks) <= kMaxLocksPerMessage) return {};
  return fail(Errc::kLimit, "a message may name at most {} locks; split it", kMaxLocksPerMessage);
}

Failure too_many_locks() {
  return fail(Errc::kLimit, "a mount may hold at most {} locks; release some", kMaxLocksPerMount);
}

}  // namespace safius::lhashd
