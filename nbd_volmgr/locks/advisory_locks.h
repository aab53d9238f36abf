#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>
#include <optional>
#include <unordered_map>

#include "common/range_locks.h"
#include "nbd_volmgr/locks/lhash_client.h"

namespace safius {

namespace lhash {
class RangeLockCall;
}

// Applications' flock and fcntl locks. lhashd decides; a copy of this mount's locks is kept here,
// to reclaim them and to make closing an unlocked file free. Thread-safe.
class AdvisoryLocks final : public LockHolder {
 public:
  // `on_loss` hears of inodes whose locks went to another fileserver.
  AdvisoryLocks(Clock& clock, LhashClient& lhashd, std::function<void(InodeNumber)> on_loss)
      : clock_(clock), lhashd_(lhashd), on_loss_(std::move(on_loss)) {}

  // As in VolumeManager.
  Status set(InodeNumber inode, RangeLock range, bool wait);
  Result<std::optional<RangeLock>> test(InodeNumber inode, RangeLock range);

  void list_claims(uint64_t last_txid, lhash::ReclaimCall& claims) override;
  void on_reclaimed(const lhash::ReclaimReply& reply) override;
  void on_notice(const Frame& notice) override;
  void on_connection_change() override;

 private:
  // True if the lock was set.
  Result<bool> try_set(InodeNumber inode, const RangeLock& range, bool wait);
  void unlock(InodeNumber inode, const RangeLock& range);

  // These need the mutex.
  void undo(InodeNumber inode, const RangeLock& range);
  void stop_waiting(InodeNumber inode, const RangeLock& range);
  void send(const lhash::RangeLockCall& call, const std::function<void()>& on_answer = {});
  std::vector<RangeLock> locks_of(InodeNumber inode, const RangeLock& owner) const;
  void remember(InodeNumber inode, const RangeLock& range);

  Clock& clock_;
  LhashClient& lhashd_;
  const std::function<void(InodeNumber)> on_loss_;

  std::mutex mutex_;
  std::condition_variable changed_;
  std::unordered_map<InodeNumber, RangeLocks> locks_;
  uint64_t chances_ = 0;  // counts the reasons for waiters to try again
};

}  // namespace safius
