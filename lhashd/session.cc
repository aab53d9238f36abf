#include "lhashd/session.h"

#include "common/metrics/metrics.h"
#include "lhashd/attachment.h"
#include "lhashd/audit/auditor.h"
#include "lhashd/checkpoint/checkpointer.h"
#include "lhashd/checkpoint/snapshot_view.h"
#include "lhashd/committing.h"
#include "lhashd/expiry.h"
#include "lhashd/filegroups.h"
#include "lhashd/locking.h"
#include "lhashd/notary/notary.h"
#include "lhashd/people_calls.h"
#include "lhashd/reclaim.h"
#include "lhashd/recovery/self_check.h"
#include "lhashd/routes.h"

namespace safius::lhashd {
namespace {

constexpr int kMaxMountsInStatus = 1024;
constexpr size_t kMaxConnectionsOfSigner = 256;
constexpr size_t kMaxConnectionsOfOtherKey = 8;

// A user's hosts cannot keep out the keys that would end them.
KeyConnections::Quota quota_of(const KeyRow& key) {
  const bool signs = key.role == Role::kOwn || key.role == Role::kDelegate;
  KeyConnections::Quota quota{signs ? kMaxConnectionsOfSigner : kMaxConnectionsOfOtherKey,
                              key.user};
  if (key.role == Role::kOwn || key.role == Role::kRecovery) quota.user.reset();
  return quota;
}

template <typename Header>
Result<Header> header_of(const Frame& frame) {
  Header header;
  TRY(frame.parse(header));
  return header;
}

Result<lhash::StatusReply> report_status(Core& core, UserId user) {
  lhash::StatusReply reply;
  ASSIGN(const auto caller, read_row<UserRow>(core.journal, key_of(Table::kUsers, user)));
  reply.set_user(caller.name);
  // Read in this order, so that what storaged has granted is never ahead of the other two.
  const uint64_t granted_rules = core.sender.granted();
  reply.set_storaged_rules_incarnation(granted_rules);
  reply.set_rules_incarnation(core.rules.incarnation());
  reply.set_latest_grant(core.evidence.latest().grant);
  const Evidence::Size evidence = core.evidence.size();
  reply.set_grants(evidence.grants);
  reply.set_signatures(evidence.signatures);
  reply.set_evidence_bytes(evidence.bytes);
  reply.set_sealed_sequence(core.evidence.sealed());
  reply.set_last_prune_seconds(core.notary->last_prune_seconds);
  reply.set_last_audit_seconds(core.auditor->last_audit_seconds());
  reply.set_last_checkpoint_seconds(core.checkpointer->last_seconds());
  const Findings::Counts findings = core.notary->findings.counts();
  reply.set_open_findings(findings.open);
  reply.set_open_verdicts(findings.open_verdicts);
  if (const Status sound = core.journal.writable(); !sound) reply.set_fault(sound.error().message);
  const std::lock_guard lock(core.mutex);
  const Tally tally = core.mounts.tally();
  reply.set_inodes(tally.inodes);
  reply.set_orphans(tally.orphans);
  reply.set_lock_calls(core.lock_calls);
  reply.set_commits(core.commits);
  for (const auto& [id, mount] : core.mounts.all()) {
    if (user != kAdministrator && mount->row.user != user) continue;
    if (reply.mounts_size() == kMaxMountsInStatus) break;
    lhash::StatusReply::Mount& out = *reply.add_mounts();
    out.set_id(raw(id));
    out.set_user(mount->user_name);
    out.set_label(mount->row.label);
    out.set_connected(mount->link != nullptr);
    out.set_lapsed(mount->lapsed);
    out.set_locks(core.locks.held_count(id));
    out.set_last_txid(mount->progress.last_txid);
    if (mount->link) out.set_fault(mount->fault);
  }
  return reply;
}

std::string method_name(uint16_t method) {
  if (lhash::Method_IsValid(method)) return lhash::Method_Name(static_cast<lhash::Method>(method));
  if (people::Method_IsValid(method))
    return people::Method_Name(static_cast<people::Method>(method));
  if (const Route* route = find_route(method)) return std::string(route->name);
  return fmt::format("method {}", method);
}

bool may_call(Role role, uint16_t method) {
  switch (method) {
    case people::WHO_AM_I:
      return true;
    case people::JOIN:
      return role == Role::kInvite;
    case people::LIST_DELEGATIONS:
      return role == Role::kOwn || role == Role::kDelegate || role == Role::kHost;
    case lhash::GET_FILEGROUP:
    case lhash::LIST_FILEGROUPS:
      return role == Role::kOwn || role == Role::kDelegate || role == Role::kRecovery;
    case people::ADD_KEY:
    case people::LIST_UNWRAPPED:
    case people::ADD_WRAPS:
    case people::PROMOTE_KEY:
      return role == Role::kOwn || role == Role::kRecovery;
    case people::INVITE:
    case people::REMOVE_PARTY:
    case people::TRUST:
    case people::REVOKE:
    case people::SET_MEMBER:
    case people::END_EPOCH:
    case lhash::SET_CODEC:
    case people::MEND_EPOCHS:
      return role == Role::kOwn;
    default:
      return role == Role::kOwn || role == Role::kDelegate;
  }
}

// A user who is no member is denied these in the course of honest work.
bool is_innocent_question(uint16_t method) {
  return method == lhash::GET_FILEGROUP || method == lhash::RANGE_LOCK ||
         method == people::LIST_MEMBERS || method == people::LIST_EPOCHS;
}

Result<people::ListIncidentsReply> list_incidents(Core& core, const Caller& caller,
                                                  const people::ListIncidentsCall& call) {
  constexpr size_t kPerPage = 256;
  people::ListIncidentsReply reply;
  auto rows = core.incidents.list(caller.user, call.before_number(), kPerPage + 1);
  reply.set_more(rows.size() > kPerPage);
  if (reply.more()) rows.pop_back();
  for (const auto& [number, row] : rows) {
    people::ListIncidentsReply::Incident& out = *reply.add_incidents();
    out.set_number(number);
    out.set_seconds(row.seconds);
    out.set_user(row.user_name);
    out.set_host(row.host);
    out.set_key(row.key.str());
    out.set_what(row.what);
    out.set_repeats(row.repeats);
  }
  return reply;
}

class Session final : public ServerSession {
 public:
  Session(Core& core, std::shared_ptr<ClientLink> link, Role role, KeyConnections::Seat seat)
      : core_(core), connection_{std::move(link)}, role_(role), seat_(std::move(seat)) {}

  Status handle(const Frame& frame, Turn& turn) override {
    const metrics::Timer timer(method_name(frame.method));
    const bool allowed = may_call(role_, frame.method);
    Status handled = allowed ? dispatch(frame, turn)
                             : fail(Errc::kDenied, "{} may not make this call", describe(role_));
    if (!handled && handled.error().code == Errc::kDenied) {
      const bool is_minor = allowed && is_innocent_question(frame.method);
      core_.incidents.record(
          connection_.link->key(), is_minor ? Gravity::kMinor : Gravity::kGrave,
          fmt::format("{} was refused: {}", method_name(frame.method), handled.error().message));
    }
    return handled;
  }

  void on_disconnect() override { close_connection(core_, connection_); }

 private:
  Status dispatch(const Frame& frame, Turn& turn) {
    if ((frame.kind == FrameKind::kNotice) != (frame.method == lhash::RELEASE)) {
      return fail(Errc::kInvalid, "RELEASE is a notice, and every other method is a call");
    }
    TRY(core_.notary->self_check->check_method(frame.method));
    if (view_ && SnapshotView::answers(frame.method)) {
      turn.release();
      return view_->handle(frame);
    }
    if (SnapshotView::is_opening(frame.method)) {
      ASSIGN(view_, SnapshotView::open(core_, connection_, frame));
      return {};
    }
    if (frame.method == lhash::FINISH_MOVE || frame.method == lhash::SET_CODEC ||
        people::Method_IsValid(frame.method)) {
      turn.release();
      return handle_people(frame);
    }
    if (const Route* route = find_route(frame.method)) {
      turn.release();
      return follow_route(*route, core_, connection_, frame);
    }
    switch (frame.method) {
      case lhash::ATTACH:
      case lhash::RECLAIM:
      case lhash::RETIRE:
      case lhash::COMMIT:
      case lhash::DEPOSIT:
      case lhash::CREATE_FILEGROUP:
        return handle_in_slow_lane(frame, turn);
      case lhash::GET_FILEGROUP:
      case lhash::LIST_FILEGROUPS:
      case lhash::STATUS:
        return handle_query(frame);
      default:
        return handle_quick(frame);
    }
  }

  Status handle_people(const Frame& frame) {
    switch (frame.method) {
      case people::WHO_AM_I:
        return ask(frame, who_am_i);
      case people::LIST_PARTIES:
        return ask(frame, list_parties);
      case people::LIST_DELEGATIONS:
        return ask(frame, list_delegations);
      case people::LIST_UNWRAPPED:
        return ask(frame, list_unwrapped);
      case people::LIST_MEMBERS:
        return ask(frame, list_members);
      case people::LIST_INCIDENTS:
        return ask(frame, list_incidents);
      case people::LIST_EPOCHS:
        return ask(frame, list_epochs);
      case people::MEND_EPOCHS:
        return amend(frame, mend_epochs);
      case people::INVITE:
        return amend(frame, invite);
      case people::JOIN:
        return amend(frame, join);
      case people::REMOVE_PARTY:
        return amend(frame, remove_party);
      case people::TRUST:
        return amend(frame, trust);
      case people::REVOKE:
        return amend(frame, revoke_trust);
      case people::ADD_KEY:
        return amend(frame, stage_key);
      case people::ADD_WRAPS:
        return amend(frame, add_wraps);
      case people::PROMOTE_KEY:
        return amend(frame, promote_key);
      case people::SET_MEMBER:
        return amend(frame, set_member);
      case people::END_EPOCH:
        return amend(frame, end_epoch);
      case people::START_EPOCH:
        return amend<people::StartEpochCall>(
            frame, [&](Amendment& change, const Caller& caller, const auto& call) {
              return start_epoch(change, caller, call, frame.payload.view());
            });
      case lhash::FINISH_MOVE:
        return amend(frame, finish_move);
      case lhash::SET_CODEC:
        return amend(frame, set_codec);
      default:
        return fail(Errc::kUnsupported, "lhashd has no method {}", frame.method);
    }
  }

  template <typename Call, typename Reply>
  Status ask(const Frame& frame, Result<Reply> (*handler)(Core&, const Caller&, const Call&)) {
    ASSIGN(const auto call, header_of<Call>(frame));
    ASSIGN(const Caller caller, identify(core_, connection_.link->key()));
    return answer(frame, handler(core_, caller, call));
  }

  template <typename Call, typename Outcome>
  Status amend(const Frame& frame, Outcome (*handler)(Amendment&, const Caller&, const Call&)) {
    return amend<Call>(frame, [handler](Amendment& change, const Caller& caller, const Call& call) {
      return handler(change, caller, call);
    });
  }

  template <typename Call, typename Handler>
  Status amend(const Frame& frame, const Handler& handler) {
    ASSIGN(const auto call, header_of<Call>(frame));
    ASSIGN(auto lock, begin_amending(core_));
    ASSIGN(const Caller caller, identify(core_, connection_.link->key()));
    Amendment change(core_);
    const auto outcome = handler(change, caller, call);
    TRY(outcome);
    ASSIGN(const Barrier barrier, change.apply(&connection_));
    lock.unlock();
    TRY(barrier.await(core_, connection_));
    if (!barrier.ends_caller) return answer(frame, outcome);
    // Only PROMOTE_KEY ends its caller's key. A posted answer would be lost with the connection.
    connection_.link->reply_now(frame, lhash::Empty(), {});
    connection_.link->disconnect();
    return {};
  }

  // Calls that sync or wait keep their order among themselves, and let the others pass.
  Status handle_in_slow_lane(const Frame& frame, Turn& turn) {
    const uint64_t place = slow_arrivals_++;
    turn.release();
    std::unique_lock lock(lane_mutex_);
    lane_moved_.wait(lock, [&] { return slow_finished_ == place; });
    lock.unlock();
    Status handled = handle_slow(frame);
    lock.lock();
    ++slow_finished_;
    lane_moved_.notify_all();
    return handled;
  }

  Status handle_slow(const Frame& frame) {
    switch (frame.method) {
      case lhash::ATTACH: {
        ASSIGN(const auto call, header_of<lhash::AttachCall>(frame));
        return answer(frame, attach(core_, connection_, call));
      }
      case lhash::RECLAIM: {
        ASSIGN(const auto call, header_of<lhash::ReclaimCall>(frame));
        return reclaim(core_, connection_, frame.id, call);
      }
      case lhash::CREATE_FILEGROUP: {
        ASSIGN(const auto call, header_of<lhash::CreateFilegroupCall>(frame));
        return create_filegroup(core_, connection_, frame.id, call);
      }
      case lhash::COMMIT:
        return answer(frame, commit(core_, connection_, frame.payload.view()));
      case lhash::DEPOSIT:
        return answer(frame, deposit(core_, connection_, frame.payload.view()));
      default:
        return answer(frame, retire(core_, connection_));
    }
  }

  Status handle_query(const Frame& frame) {
    ASSIGN(const Caller caller, identify(core_, connection_.link->key()));
    if (frame.method == lhash::GET_FILEGROUP) {
      ASSIGN(const auto wanted, header_of<lhash::GetFilegroupCall>(frame));
      return answer(frame, get_filegroup(core_, connection_, caller, wanted));
    }
    const UserId user = caller.user;
    if (frame.method == lhash::STATUS) return answer(frame, report_status(core_, user));
    ASSIGN(const auto call, header_of<lhash::ListFilegroupsCall>(frame));
    return answer(frame, list_filegroups(core_, user, call));
  }

  Status handle_quick(const Frame& frame) {
    switch (frame.method) {
      case lhash::RENEW: {
        ASSIGN(const auto call, header_of<lhash::RenewCall>(frame));
        return answer(frame, renew(core_, connection_, call));
      }
      case lhash::LOCK: {
        ASSIGN(const auto call, header_of<lhash::LockCall>(frame));
        return lock_inodes(core_, connection_, frame.id, call);
      }
      case lhash::RELEASE: {
        ASSIGN(const auto notice, header_of<lhash::ReleaseNotice>(frame));
        return release_locks(core_, connection_, notice);
      }
      case lhash::RANGE_LOCK: {
        ASSIGN(const auto call, header_of<lhash::RangeLockCall>(frame));
        return lock_range(core_, connection_, frame.id, call);
      }
      default:
        return fail(Errc::kUnsupported, "lhashd has no method {}", frame.method);
    }
  }

  template <typename Reply>
  Status answer(const Frame& frame, const Result<Reply>& reply) {
    TRY(reply);
    connection_.link->post_reply(frame.method, frame.id, *reply);
    return {};
  }

  Status answer(const Frame& frame, const Status& status) {
    TRY(status);
    connection_.link->post_reply(frame.method, frame.id, lhash::Empty());
    return {};
  }

  Core& core_;
  Connection connection_;
  const Role role_;
  const KeyConnections::Seat seat_;
  std::unique_ptr<SnapshotView> view_;  // set once, under the turn
  uint64_t slow_arrivals_ = 0;          // guarded by the turn
  std::mutex lane_mutex_;
  std::condition_variable lane_moved_;
  uint64_t slow_finished_ = 0;
};

}  // namespace

Result<lhash::StatusReply> site_status(Core& core) { return report_status(core, kAdministrator); }

Status LhashService::admit(const PublicKey& key) {
  const Result<Caller> caller = identify(core_, key);
  if (caller) return core_.connections.check_room(key, quota_of(*caller));
  if (caller.error().code == Errc::kDenied) {
    ASSIGN(const auto row, find_row<KeyRow>(core_.journal, key_of(Table::kKeys, key)));
    const bool had_rights = row && row->role != Role::kInvite && row->state != KeyState::kStaged;
    core_.incidents.record(key, had_rights ? Gravity::kGrave : Gravity::kMinor,
                           "a connection was refused: " + caller.error().message);
  }
  return Failure(caller.error());
}

UserId LhashService::user_of(const PublicKey& key) {
  const auto row = read_row<KeyRow>(core_.journal, key_of(Table::kKeys, key));
  return row ? row->user : UserId{};
}

std::unique_ptr<ServerSession> LhashService::open_session(std::shared_ptr<ClientLink> link) {
  const auto row = read_row<KeyRow>(core_.journal, key_of(Table::kKeys, link->key()));
  if (!row) return nullptr;
  auto seat = core_.connections.seat(link, quota_of(*row));
  // The key may have ended after the handshake, and before this connection could be found.
  if (!seat || !identify(core_, link->key())) return nullptr;
  return std::make_unique<Session>(core_, std::move(link), row->role, std::move(*seat));
}

}  // namespace safius::lhashd
