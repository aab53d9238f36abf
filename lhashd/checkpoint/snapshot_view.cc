#include "lhashd/checkpoint/snapshot_view.h"

#include "common/text.h"
#include "common/wire/snapshot.pb.h"
#include "lhashd/checkpoint/checkpointer.h"
#include "lhashd/checkpoint/snapshots.h"
#include "lhashd/filegroups.h"
#include "lhashd/locking.h"
#include "lhashd/notary/notary.h"

namespace safius::lhashd {
namespace {

constexpr int kViewedFilegroupsPerPage = 256;
constexpr Duration kViewRetryPause = std::chrono::milliseconds(250);

Failure deleted_snapshot(std::string_view name) {
  return fail(Errc::kFenced, "snapshot {} has been deleted", quote(name));
}

}  // namespace

bool SnapshotView::is_opening(uint16_t method) { return method == snapshot::VIEW; }

Result<std::unique_ptr<SnapshotView>> SnapshotView::open(Core& core, Connection& connection,
                                                         const Frame& frame) {
  snapshot::ViewCall call;
  TRY(frame.parse(call));
  auto tables = core.checkpointer->snapshots().read(call.name(), connection.link);
  if (call.hold() != 0 && (!tables || (*tables)->root().hold != call.hold())) {
    return deleted_snapshot(call.name());
  }
  TRY(tables);
  snapshot::ViewReply reply;
  reply.set_hold((*tables)->root().hold);
  connection.link->post_reply(frame.method, frame.id, reply);
  return std::make_unique<SnapshotView>(core, connection, call.name(), std::move(*tables));
}

bool SnapshotView::answers(uint16_t method) {
  return is_opening(method) || (lhash::Method_IsValid(method) && method != lhash::STATUS);
}

Status SnapshotView::handle(const Frame& frame) {
  while (true) {
    Status handled = dispatch(frame);
    if (handled) return {};
    // Its pages may have gone with it.
    if (!core_.checkpointer->snapshots().has(tables_->root().hold)) return deleted_snapshot(name_);
    if (handled.error().code != Errc::kUnavailable) return handled;
    std::unique_lock lock(core_.mutex);
    const Instant retry = core_.env.clock.now() + kViewRetryPause;
    while (!connection_.closed && core_.env.clock.now() < retry) {
      core_.env.clock.wait_until(core_.changed, lock, retry);
    }
    if (connection_.closed) return handled;
  }
}

template <typename Call, typename Reply>
Status SnapshotView::answer(const Frame& frame,
                            Result<Reply> (SnapshotView::*handler)(const Caller&, const Call&)) {
  Call call;
  TRY(frame.parse(call));
  ASSIGN(const Caller caller, identify(core_, connection_.link->key()));
  ASSIGN(const Reply reply, (this->*handler)(caller, call));
  connection_.link->post_reply(frame.method, frame.id, reply);
  return {};
}

Status SnapshotView::dispatch(const Frame& frame) {
  switch (frame.method) {
    case lhash::ATTACH:
      return answer(frame, &SnapshotView::attach);
    case lhash::RECLAIM:
      return answer(frame, &SnapshotView::reclaim);
    case lhash::RENEW:
      return answer(frame, &SnapshotView::renew);
    case lhash::LOCK:
      return answer(frame, &SnapshotView::lock);
    case lhash::GET_FILEGROUP:
      return answer(frame, &SnapshotView::get);
    case lhash::LIST_FILEGROUPS:
      return answer(frame, &SnapshotView::list);
    case lhash::RELEASE:
      return {};
    default:
      return fail(Errc::kReadOnly, "this connection only reads snapshot {}", quote(name_));
  }
}

Result<lhash::AttachReply> SnapshotView::attach(const Caller& caller, const lhash::AttachCall&) {
  lhash::AttachReply reply;
  reply.set_user(raw(caller.user));
  reply.set_lease_ms(core_.config.lease / std::chrono::milliseconds(1));
  reply.set_latest_grant(core_.evidence.latest().grant);
  return reply;
}

Result<lhash::ReclaimReply> SnapshotView::reclaim(const Caller& caller,
                                                  const lhash::ReclaimCall& call) {
  TRY(check_message_size(call.claims_size()));
  lhash::ReclaimReply reply;
  for (const auto& claim : call.claims()) {
    ASSIGN(const auto found, look_up(caller.user, InodeNumber{claim.inode()}));
    if (found.outcome() != lhash::LockReply::GRANTED) reply.add_lost_inodes(claim.inode());
  }
  return reply;
}

// A fileserver that must connect again claims its locks, and loses those it has no right to.
Result<lhash::Empty> SnapshotView::renew(const Caller& caller, const lhash::Empty&) {
  const std::lock_guard lock(mutex_);
  for (const FilegroupId id : used_) {
    if (core_.rules.access(id, caller.user) < Access::kRead) connection_.link->disconnect();
  }
  return lhash::Empty();
}

Result<lhash::LockReply> SnapshotView::lock(const Caller& caller, const lhash::LockCall& call) {
  TRY(check_message_size(call.inodes_size()));
  ASSIGN(const LockMode mode, parse_mode(call.mode()));
  if (mode == LockMode::kExclusive) {
    return fail(Errc::kReadOnly, "snapshot {} cannot be changed", quote(name_));
  }
  lhash::LockReply reply;
  for (const uint64_t inode : call.inodes()) {
    ASSIGN(*reply.add_entries(), look_up(caller.user, InodeNumber{inode}));
  }
  return reply;
}

Result<lhash::LockReply::Entry> SnapshotView::look_up(UserId user, InodeNumber inode) {
  lhash::LockReply::Entry entry;
  ASSIGN(const auto row, find_row<InodeRow>(*tables_, key_of(Table::kInodes, inode)));
  if (!row || row->orphan_of != MountId{}) return entry;
  ASSIGN(const bool is_allowed, may_read(user, inode, row->idata.filegroup));
  entry.set_outcome(is_allowed ? lhash::LockReply::GRANTED : lhash::LockReply::DENIED);
  if (is_allowed) fill_idata(row->idata, entry);
  return entry;
}

// An inode that has moved into a share since is for that share's readers. The owner of the old
// filegroup reads it all the same, or any writer could put a snapshot's files out of reach.
Result<bool> SnapshotView::may_read(UserId user, InodeNumber inode, FilegroupId then) {
  const Access access = core_.rules.access(then, user);
  if (access < Access::kRead) return false;
  FilegroupId now = then;
  if (access != Access::kOwn) {
    ASSIGN(const FilegroupId present, present_filegroup(inode));
    if (present != FilegroupId{}) now = present;
    if (core_.rules.access(now, user) < Access::kRead) return false;
  }
  const std::lock_guard lock(mutex_);
  used_.insert({then, now});
  return true;
}

// Zero for a deleted inode that the sealed ledger knows no move of.
Result<FilegroupId> SnapshotView::present_filegroup(InodeNumber inode) {
  ASSIGN(const auto row, find_row<InodeRow>(core_.journal, key_of(Table::kInodes, inode)));
  if (row) return row->idata.filegroup;
  LedgerDraft sealed = core_.notary->ledger->draft();
  return read_fact<FilegroupId>(sealed, fact_key(Fact::kMove, inode));
}

Result<lhash::Filegroup> SnapshotView::get(const Caller& caller,
                                           const lhash::GetFilegroupCall& call) {
  lhash::GetFilegroupCall by_id = call;
  if (call.id() == 0) {
    ASSIGN(const auto named,
           find_row<NumberRow>(*tables_, key_with_name(key_of(Table::kNames), call.name())));
    by_id.set_id(named ? static_cast<uint32_t>(named->value) : 0);
  }
  ASSIGN(const auto row, find_row<FilegroupRow>(*tables_, key_of(Table::kFilegroups, by_id.id())));
  if (!row || (call.id() == 0 && row->state != TopState::kLive)) {
    return fail(Errc::kNotFound, "snapshot {} has no share or volume {}", quote(name_),
                call.id() == 0 ? quote(call.name()) : std::to_string(call.id()));
  }
  ASSIGN(lhash::Filegroup out, get_filegroup(core_, connection_, caller, by_id));
  out.set_access(raw(Access::kRead));
  out.set_source(raw(row->source));
  out.set_codec(static_cast<lhash::Codec>(row->codec));
  out.clear_holder();
  out.clear_held_exclusively();
  return out;
}

Result<lhash::ListFilegroupsReply> SnapshotView::list(const Caller& caller,
                                                      const lhash::ListFilegroupsCall& call) {
  lhash::ListFilegroupsReply reply;
  const std::string prefix = key_of(Table::kNames);
  const auto visit = [&](std::string_view key, std::string_view) -> Result<bool> {
    lhash::GetFilegroupCall wanted;
    wanted.set_name(std::string(key.substr(prefix.size())));
    wanted.set_below_epoch(1);
    Result<lhash::Filegroup> found = get(caller, wanted);
    if (!found && (found.error().code == Errc::kDenied || found.error().code == Errc::kNotFound)) {
      return true;
    }
    TRY(found);
    if (found->kind() != call.kind()) return true;
    reply.set_more(reply.filegroups_size() == kViewedFilegroupsPerPage);
    if (reply.more()) return false;
    found->clear_wrapped_key();
    *reply.add_filegroups() = std::move(*found);
    return true;
  };
  TRY(tables_->scan(prefix, prefix + call.after_name() + '\0', visit));
  return reply;
}

}  // namespace safius::lhashd
