#include <utility>

#include "common/log.h"
#include "common/text.h"
#include "common/wire/lhash.pb.h"
#include "nbd_volmgr/locks/inode_table.h"
#include "nbd_volmgr/locks/wire_idata.h"

namespace safius {
namespace {

Error refusal_of(InodeNumber number, const lhash::LockReply::Entry& answer) {
  switch (answer.outcome()) {
    case lhash::LockReply::HELD:
      return fail(Errc::kBusy, "it is in use by {}", printable(answer.holder())).value();
    case lhash::LockReply::DENIED:
      return fail(Errc::kDenied, "this user has no such access to inode {}", raw(number)).value();
    default:
      return fail(Errc::kStale, "inode {} has been deleted", raw(number)).value();
  }
}

}  // namespace

// Between connections this does nothing, and the waiter asks again.
void InodeTable::request(const std::vector<InodeNumber>& numbers, LockMode mode, bool hold,
                         bool wait) {
  lhash::LockCall call;
  for (const InodeNumber number : numbers) call.add_inodes(raw(number));
  call.set_mode(raw(mode));
  call.set_hold(hold);
  call.set_no_wait(!wait);

  const auto on_reply = [this, numbers, mode, hold, wait](Result<Frame> frame) {
    lhash::LockReply reply;
    Status parsed = frame ? frame->parse(reply) : Status();
    if (frame && parsed && std::cmp_not_equal(reply.entries_size(), numbers.size())) {
      parsed = fail(Errc::kIo, "lhashd's answer is malformed");
    }
    Lock lock(mutex_);
    for (size_t i = 0; i < numbers.size(); ++i) {
      LockEntry& entry = entries_.at(numbers[i]);
      entry.is_requested = false;
      LockWaiter* const waiter = entry.waiters.empty() ? nullptr : entry.waiters.front();
      const bool is_awaited = wait && waiter != nullptr && waiter->mode >= mode;
      if (frame && parsed) {
        const lhash::LockReply::Entry& answer = reply.entries(static_cast<int>(i));
        if (answer.outcome() == lhash::LockReply::GRANTED) {
          on_answer(entry, mode, hold, answer);
        } else if (is_awaited) {
          waiter->refusal = refusal_of(entry.number, answer);
        }
      } else if (frame && is_awaited) {
        waiter->refusal = fail(parsed.error(), "lhashd").value();
      }
      forget_if_unused(entry);
    }
    lock.unlock();  // or the waiter would wake only to wait for it
    changed_.notify_all();
  };
  if (!lhashd_.start_call(lhash::LOCK, call, on_reply)) return;
  for (const InodeNumber number : numbers) entries_.at(number).is_requested = true;
}

void InodeTable::on_answer(LockEntry& entry, LockMode mode, bool hold,
                           const lhash::LockReply::Entry& answer) {
  // With a lock already in hand, our idata is at least as new as the answer's.
  if (entry.mode == LockMode::kNone) {
    const Idata idata = idata_from_wire(answer.idata());
    if (idata != entry.idata) set_inode(entry, nullptr);
    entry.idata = idata;
  }
  entry.mode = mode;
  entry.is_held = hold;
  entry.ticket = answer.ticket();
  entry.granted_at = entry.used_at = clock_.now();
  all_.splice(all_.end(), all_, entry.in_all);
  entry.is_first_use_owed = !entry.waiters.empty();
  entry.recall.reset();
  if (hold && entry.waiters.empty()) {  // its thread was interrupted
    entry.recall = LockMode::kNone;
    recalled_.insert(entry.number);
    has_work_ = true;
    work_.notify_one();
  }
}

void InodeTable::on_notice(const Frame& notice) {
  lhash::RecallNotice recall;
  if (notice.method != lhash::RECALL || !notice.parse(recall)) return;
  const InodeNumber number{recall.inode()};
  const LockMode keep = recall.keep_mode() == 0 ? LockMode::kNone : LockMode::kShared;
  const std::lock_guard lock(mutex_);
  LockEntry* entry = find(number);
  // If we have no more than `keep`, a release is on its way.
  if (entry == nullptr || entry->mode <= keep) return;
  entry->recall = std::min(keep, entry->recall.value_or(keep));
  recalled_.insert(number);
  has_work_ = true;
  work_.notify_one();
}

void InodeTable::on_connection_change() {
  const std::lock_guard lock(mutex_);
  changed_.notify_all();
}

void InodeTable::stage(uint64_t txid, const std::vector<InodeChange>& changes) {
  const std::lock_guard lock(mutex_);
  staged_txid_ = txid;
  staged_ = changes;
}

void InodeTable::apply_staged() {
  for (const InodeChange& change : std::exchange(staged_, {})) {
    reader_.forget(change.old_address);
    LockEntry* entry = find(change.inode);
    if (entry == nullptr || entry->mode == LockMode::kNone) continue;
    entry->idata = {change.new_address, change.new_size, change.old_incarnation + 1,
                    change.filegroup};
  }
}

void InodeTable::settle(uint64_t transaction, std::span<const std::shared_ptr<Inode>> inodes,
                        bool committed) {
  const std::lock_guard lock(mutex_);
  if (committed) apply_staged();
  staged_.clear();
  settled_ = transaction;
  for (const auto& inode : inodes) {
    LockEntry* entry = find(inode->number());
    if (entry == nullptr || entry->inode != inode || is_uncommitted(*entry)) continue;
    const bool is_gone = committed ? inode->is_deleted_.load() : entry->idata.incarnation == 0;
    if (is_gone || !committed) set_inode(*entry, nullptr);
    if (is_gone) lose(*entry);
  }
  has_work_ = !recalled_.empty();
  if (has_work_) work_.notify_one();
  changed_.notify_all();
}

void InodeTable::list_claims(uint64_t last_txid, lhash::ReclaimCall& claims) {
  const std::lock_guard lock(mutex_);
  if (last_txid == staged_txid_) apply_staged();
  for (auto& [number, entry] : entries_) {
    entry.ticket = 0;
    // lhashd has no lock for an inode before its first commit, or after its last.
    if (entry.mode == LockMode::kNone || (entry.idata.size == 0 && !is_rename_lock(number)))
      continue;
    lhash::ReclaimCall::Claim& claim = *claims.add_claims();
    claim.set_inode(raw(number));
    claim.set_mode(raw(entry.mode));
    claim.set_hold(entry.is_held);
    if (!is_rename_lock(number)) claim.set_address(entry.idata.address.str());
  }
}

void InodeTable::on_reclaimed(const lhash::ReclaimReply& reply) {
  if (reply.lost_inodes().empty()) return;
  log::warning("{} locks went to other fileservers while our lease had lapsed, or with our access",
               reply.lost_inodes_size());
  {
    const std::lock_guard lock(mutex_);
    for (const uint64_t number : reply.lost_inodes()) {
      if (LockEntry* entry = find(InodeNumber{number})) lose(*entry);
    }
    if (doomed_ <= settled_) return;
  }
  events_.request_commit();
}

void InodeTable::lose(LockEntry& entry) {
  if (entry.inode) {
    entry.inode->is_discarded_ = true;
    doomed_ = std::max<uint64_t>(doomed_, entry.inode->changed_in_);
  }
  set_inode(entry, nullptr);
  entry.mode = LockMode::kNone;
  entry.is_held = false;
  entry.recall.reset();
  forget_if_unused(entry);
}

}  // namespace safius
