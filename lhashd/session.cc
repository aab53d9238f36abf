#include "lhashd/session.h"

#include "lhashd/attachment.h"
#include "lhashd/committing.h"
#include "lhashd/filegroups.h"
#include "lhashd/locking.h"
#include "lhashd/reclaim.h"

namespace safius::lhashd {
namespace {

constexpr int kMaxMountsInStatus = 1024;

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
  const std::lock_guard lock(core.mutex);
  const Tally tally = core.mounts.tally();
  reply.set_inodes(tally.inodes);
  reply.set_orphans(tally.orphans);
  reply.set_grants(tally.grants + granted_rules);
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
  }
  return reply;
}

class Session final : public ServerSession {
 public:
  Session(Core& core, std::shared_ptr<ClientLink> link)
      : core_(core), connection_{std::move(link)} {}

  Status handle(const Frame& frame, Turn& turn) override {
    if ((frame.kind == FrameKind::kNotice) != (frame.method == lhash::RELEASE)) {
      return fail(Errc::kInvalid, "RELEASE is a notice, and every other method is a call");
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

  void on_disconnect() override { close_connection(core_, connection_); }

 private:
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
        return acknowledge(frame, commit(core_, connection_, frame.payload.view()));
      case lhash::DEPOSIT:
        return acknowledge(frame, deposit(core_, connection_, frame.payload.view()));
      default:
        return acknowledge(frame, retire(core_, connection_));
    }
  }

  Status handle_query(const Frame& frame) {
    ASSIGN(const UserId user, core_.rules.user_of(connection_.link->key()));
    if (frame.method == lhash::STATUS) return answer(frame, report_status(core_, user));
    if (frame.method == lhash::GET_FILEGROUP) {
      ASSIGN(const auto call, header_of<lhash::GetFilegroupCall>(frame));
      return answer(frame, get_filegroup(core_, user, call));
    }
    ASSIGN(const auto call, header_of<lhash::ListFilegroupsCall>(frame));
    return answer(frame, list_filegroups(core_, user, call));
  }

  Status handle_quick(const Frame& frame) {
    switch (frame.method) {
      case lhash::RENEW:
        return acknowledge(frame, renew(core_, connection_));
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

  Status acknowledge(const Frame& frame, const Status& status) {
    TRY(status);
    connection_.link->post_reply(frame.method, frame.id, lhash::Empty());
    return {};
  }

  Core& core_;
  Connection connection_;
  uint64_t slow_arrivals_ = 0;  // guarded by the turn
  std::mutex lane_mutex_;
  std::condition_variable lane_moved_;
  uint64_t slow_finished_ = 0;
};

}  // namespace

Status LhashService::admit(const PublicKey& key) {
  TRY(core_.rules.user_of(key));
  return {};
}

std::unique_ptr<ServerSession> LhashService::open_session(std::shared_ptr<ClientLink> link) {
  return std::make_unique<Session>(core_, std::move(link));
}

}  // namespace safius::lhashd
