#include <algorithm>
#include <utility>

#include "common/wire/lhash.pb.h"
#include "nbd_volmgr/locks/inode_table.h"
#include "nbd_volmgr/volume_manager.h"

namespace safius {
namespace {

constexpr Duration kIdleScan = std::chrono::milliseconds(500);

}  // namespace

void InodeTable::run() {
  Lock lock(mutex_);
  Instant next_scan = clock_.now() + kIdleScan;
  while (!worker_.stopping()) {
    has_work_ = false;
    Instant wake = next_scan;
    lhash::ReleaseNotice notice;
    for (const InodeNumber number : std::vector(recalled_.begin(), recalled_.end())) {
      wake = std::min(wake, serve_recall(lock, number, notice));
      send(notice);
    }
    if (clock_.now() >= next_scan) {
      release_idle(notice);
      next_scan = clock_.now() + kIdleScan;
    } else if (!has_work_ && !worker_.stopping()) {
      clock_.wait_until(work_, lock, wake);
    }
  }
}

bool InodeTable::is_releasable(const LockEntry& entry) const {
  const bool are_pins_gone =
      entry.recall == LockMode::kShared ? !entry.has_writer : !entry.is_pinned();
  return entry.mode != LockMode::kNone && are_pins_gone && !entry.is_first_use_owed;
}

// Returns when to look again, if only time stands in the way. Drops the mutex meanwhile.
Instant InodeTable::serve_recall(Lock& lock, InodeNumber number, lhash::ReleaseNotice& notice) {
  LockEntry* entry = find(number);
  if (entry == nullptr || !entry->recall) {
    recalled_.erase(number);
    return kNever;
  }
  if (!is_releasable(*entry)) return kNever;
  if (const Instant tenure_end = entry->granted_at + kLockTenure; clock_.now() < tenure_end) {
    return tenure_end;
  }

  const LockMode keep = *entry->recall;
  const uint64_t uses = entry->uses;
  const bool needs_commit = is_uncommitted(*entry);
  lock.unlock();
  if (needs_commit) events_.request_commit();
  const Instant safe_at = is_rename_lock(number) ? Instant::min() : events_.on_recall(number, keep);
  lock.lock();

  entry = find(number);
  if (entry == nullptr || entry->recall != keep || needs_commit) return kNever;
  // Readers may go on using a lock that stays shared.
  const bool was_used = keep == LockMode::kNone && entry->uses != uses;
  if (was_used || !is_releasable(*entry) || is_uncommitted(*entry)) {
    has_work_ = true;
    return kNever;
  }
  if (clock_.now() < safe_at) return safe_at;
  release(*entry, keep, notice);
  return kNever;
}

void InodeTable::release_idle(lhash::ReleaseNotice& notice) {
  const Instant now = clock_.now();
  for (auto next = all_.begin(); next != all_.end();) {
    LockEntry& entry = **next++;
    const bool is_crowded = entries_.size() > entry_budget_;
    if (now - entry.used_at < (is_crowded ? kUnannouncedReleaseDelay : idle_time_)) break;
    if (is_releasable(entry) && !entry.is_in_use() && !is_uncommitted(entry)) {
      release(entry, LockMode::kNone, notice);
    }
    if (std::cmp_equal(notice.entries_size(), kMaxLocksPerMessage)) send(notice);
  }
  send(notice);
}

// The caller sends `notice` before it drops the mutex, so that it precedes any new request.
void InodeTable::release(LockEntry& entry, LockMode keep, lhash::ReleaseNotice& notice) {
  lhash::ReleaseNotice::Entry& released = *notice.add_entries();
  released.set_inode(raw(entry.number));
  released.set_keep_mode(raw(keep));
  released.set_ticket(entry.ticket);
  entry.mode = keep;
  entry.is_held = false;
  entry.recall.reset();
  recalled_.erase(entry.number);
  if (!entry.waiters.empty()) changed_.notify_all();
  forget_if_unused(entry);
}

void InodeTable::send(lhash::ReleaseNotice& notice) {
  if (notice.entries().empty()) return;
  lhashd_.give_up([sent = std::exchange(notice, {})](RpcClient& connection) {
    connection.notify(lhash::RELEASE, sent);
  });
}

}  // namespace safius
