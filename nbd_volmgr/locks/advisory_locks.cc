#include "nbd_volmgr/locks/advisory_locks.h"

#include <algorithm>
#include <atomic>
#include <memory>

#include "common/wire/lhash.pb.h"

namespace safius {
namespace {

// Unlocking waits this long for lhashd, so that the lock is normally free everywhere on return, and
// yet a process can always close its files and exit.
constexpr Duration kUnlockWait = std::chrono::seconds(2);

void to_wire(InodeNumber inode, const RangeLock& range, lhash::RangeLock& out) {
  out.set_inode(raw(inode));
  out.set_owner(range.owner);
  out.set_is_flock(range.is_flock);
  out.set_mode(raw(range.mode));
  out.set_first(range.first);
  out.set_last(range.last);
  out.set_pid(range.pid);
}

lhash::RangeLockCall call_for(InodeNumber inode, const RangeLock& range,
                              lhash::RangeLockCall::Action action) {
  lhash::RangeLockCall call;
  to_wire(inode, range, *call.mutable_lock());
  call.set_action(action);
  return call;
}

RangeLock as_unlock(RangeLock range) {
  range.mode = LockMode::kNone;
  return range;
}

}  // namespace

Status AdvisoryLocks::set(InodeNumber inode, RangeLock range, bool wait) {
  range.mount = lhashd_.mount();
  if (range.mode == LockMode::kNone) {
    unlock(inode, range);
    return {};
  }
  while (true) {
    std::unique_lock lock(mutex_);
    const uint64_t chances = chances_;
    lock.unlock();
    ASSIGN(const bool is_set, try_set(inode, range, wait));
    if (is_set) return {};
    // As in Linux, changing a flock's mode gives the old lock up; two sharers that both want it
    // exclusively would otherwise wait for ever.
    if (range.is_flock) unlock(inode, as_unlock(range));
    if (!wait) return fail(Errc::kWouldBlock, "the range is locked");

    lock.lock();
    const Status waited = wait_for(clock_, changed_, lock, [&] { return chances_ != chances; });
    if (!waited) stop_waiting(inode, range);
    TRY(waited);
  }
}

Result<bool> AdvisoryLocks::try_set(InodeNumber inode, const RangeLock& range, bool wait) {
  struct Outcome {
    bool is_set = false;
    bool is_unwanted = false;
  };
  // The copy changes in step with the connection's frames, so a reclaim can never miss a lock.
  const auto outcome = std::make_shared<Outcome>();
  const auto on_frame = [this, inode, range, outcome](const Frame& frame) {
    lhash::RangeLockReply reply;
    if (!frame.parse(reply)) return;
    const std::lock_guard lock(mutex_);
    outcome->is_set = !reply.has_conflict();
    if (!outcome->is_unwanted) {
      if (outcome->is_set) remember(inode, range);
    } else if (outcome->is_set) {
      undo(inode, range);
    } else {
      stop_waiting(inode, range);
    }
  };
  const auto action = wait ? lhash::RangeLockCall::TRY_AND_WAIT : lhash::RangeLockCall::TRY;
  const Result<Frame> frame =
      lhashd_.exchange(lhash::RANGE_LOCK, call_for(inode, range, action), {}, on_frame);

  const std::lock_guard lock(mutex_);
  if (outcome->is_set) return true;
  outcome->is_unwanted = true;
  TRY(frame);
  lhash::RangeLockReply reply;
  TRY(frame->parse(reply));
  return false;
}

// Puts lhashd back in line with the copy, after it set a lock whose caller had given up.
void AdvisoryLocks::undo(InodeNumber inode, const RangeLock& range) {
  RangeLocks gaps;
  gaps.set(range);
  for (const RangeLock& own : locks_of(inode, range)) {
    gaps.set(as_unlock(own));
    send(call_for(inode, own, lhash::RangeLockCall::TRY));
  }
  for (const RangeLock& gap : gaps.all())
    send(call_for(inode, as_unlock(gap), lhash::RangeLockCall::TRY));
}

void AdvisoryLocks::unlock(InodeNumber inode, const RangeLock& range) {
  std::unique_lock lock(mutex_);
  if (locks_of(inode, range).empty()) return;
  remember(inode, range);
  const auto is_answered = std::make_shared<bool>(false);
  send(call_for(inode, range, lhash::RangeLockCall::TRY), [this, is_answered] {
    const std::lock_guard answer_lock(mutex_);
    *is_answered = true;
    changed_.notify_all();
  });
  ++chances_;  // any call ends the owner's place among the waiters
  const Instant deadline = clock_.now() + kUnlockWait;
  (void)wait_for(clock_, changed_, lock, [&] { return *is_answered || clock_.now() >= deadline; });
}

void AdvisoryLocks::stop_waiting(InodeNumber inode, const RangeLock& range) {
  send(call_for(inode, range, lhash::RangeLockCall::TEST));
}

void AdvisoryLocks::send(const lhash::RangeLockCall& call, const std::function<void()>& on_answer) {
  lhashd_.give_up([call, on_answer](RpcClient& connection) {
    connection.start(lhash::RANGE_LOCK, call, {}, [on_answer](const Result<Frame>&) {
      if (on_answer) on_answer();
    });
  });
}

std::vector<RangeLock> AdvisoryLocks::locks_of(InodeNumber inode, const RangeLock& owner) const {
  std::vector<RangeLock> own;
  if (const auto found = locks_.find(inode); found != locks_.end()) {
    for (const RangeLock& range : found->second.all()) {
      if (range.owner == owner.owner && range.is_flock == owner.is_flock) own.push_back(range);
    }
  }
  return own;
}

void AdvisoryLocks::remember(InodeNumber inode, const RangeLock& range) {
  RangeLocks& locks = locks_[inode];
  locks.set(range);
  if (locks.all().empty()) locks_.erase(inode);
}

Result<std::optional<RangeLock>> AdvisoryLocks::test(InodeNumber inode, RangeLock range) {
  lhash::RangeLockReply reply;
  TRY(lhashd_.call(lhash::RANGE_LOCK, call_for(inode, range, lhash::RangeLockCall::TEST), reply));
  if (!reply.has_conflict()) return std::nullopt;
  const lhash::RangeLock& conflict = reply.conflict();
  const MountId mount{conflict.mount()};
  return RangeLock{.mount = mount,
                   .owner = conflict.owner(),
                   .is_flock = conflict.is_flock(),
                   .mode = static_cast<LockMode>(conflict.mode()),
                   .first = conflict.first(),
                   .last = conflict.last(),
                   .pid = mount == lhashd_.mount() ? conflict.pid() : 0};
}

void AdvisoryLocks::list_claims(uint64_t /*last_txid*/, lhash::ReclaimCall& claims) {
  const std::lock_guard lock(mutex_);
  for (const auto& [inode, locks] : locks_) {
    for (const RangeLock& range : locks.all()) to_wire(inode, range, *claims.add_ranges());
  }
}

void AdvisoryLocks::on_reclaimed(const lhash::ReclaimReply& reply) {
  for (const uint64_t number : reply.lost_range_inodes()) {
    {
      const std::lock_guard lock(mutex_);
      locks_.erase(InodeNumber{number});
    }
    on_loss_(InodeNumber{number});
  }
}

void AdvisoryLocks::on_notice(const Frame& notice) {
  if (notice.method == lhash::RANGE_FREED) on_connection_change();
}

void AdvisoryLocks::on_connection_change() {
  const std::lock_guard lock(mutex_);
  ++chances_;
  changed_.notify_all();
}

}  // namespace safius
