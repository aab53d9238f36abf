#pragma once

#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <set>
#include <vector>

#include "nbd_volmgr/commit/store_stream.h"
#include "nbd_volmgr/pin.h"
#include "nbd_volmgr/update.h"

namespace safius {

struct ClosedTransaction {
  uint64_t number = 0;
  std::vector<std::shared_ptr<Inode>> inodes;
  std::vector<BlockRef> frees;       // due once it has committed
  std::set<FilegroupId> filegroups;  // that it writes to
};

// The open transaction, which gathers every change of this fileserver until the committer closes it
// and opens the next. It admits Updates within the memory budget and the space allowance.
// Transactions are numbered from 1; unlike txids, the numbers also count empty and lost ones.
// Thread-safe.
class Transaction {
 public:
  Transaction(const Env& env, const Settings& settings, uint64_t budget_bytes, Sealer& sealer,
              BlockCache& cache, StoreStream& stream, const LocalLog& log);

  // As VolumeManager::begin_update(). `finish_deleting` runs before it finds the store full.
  Result<Update> begin(std::initializer_list<const Pin*> pins, UpdateKind kind, uint64_t bytes,
                       const std::function<Status()>& finish_deleting = {});

  // For use within an Update.
  void touch(Inode& inode);
  void involve(FilegroupId filegroup);  // besides those of the touched inodes
  void charge(uint64_t bytes);
  void refund(uint64_t bytes);
  void release(const Owner& owner, const Pointer& pointer);
  uint64_t new_stamp() { return ++last_stamp_; }
  Sealer& sealer() const { return sealer_; }

  // Asks for a commit soon, and does not wait.
  void request_commit();
  // Waits until every finished Update has been committed or lost. With `even_if_empty`, also until
  // lhashd has the receipts so far. Ends early with the error of a failed try.
  Status await_commit(bool even_if_empty = false);
  // await_commit(), and kFenced if changes were lost meanwhile or since the last flush.
  Status flush();

  void on_progress();
  // Fails those who wait for room or for a commit.
  void on_failure(const Error& error);
  // Fails only the former. A commit that needs storaged meets the failure by itself.
  void on_store_failure(const Error& error);

 private:
  friend class Committer;
  friend class Update;
  using Lock = std::unique_lock<std::mutex>;

  // Empty if the allowance is too small now.
  Result<std::optional<Update>> try_begin(std::initializer_list<const Pin*> pins,
                                          uint64_t reservation, uint64_t overdraft);
  void end(uint64_t reserved);
  bool has_room(uint64_t reservation) const;
  uint64_t bytes_in_use() const;
  void want_commit();
  Status await_commit(Lock& lock, bool even_if_empty);

  // For the committer. await_due() also returns, false, after an idle second or on a stop.
  bool await_due(const Worker& worker);
  std::set<FilegroupId> open_filegroups();
  ClosedTransaction close();  // no Update runs from here until reopen()
  void reopen();
  void settle(uint64_t number, bool were_changes_lost);

  Clock& clock_;
  const Duration commit_interval_;
  const uint64_t budget_bytes_;
  const size_t max_inodes_;
  Sealer& sealer_;
  BlockCache& cache_;
  StoreStream& stream_;
  const LocalLog& log_;
  std::atomic<uint64_t> last_stamp_;

  std::mutex mutex_;
  std::condition_variable changed_;  // for those who wait to begin, or for a commit
  std::condition_variable committer_;
  ClosedTransaction open_{.number = 1};
  Instant due_ = kNever;
  bool is_closed_ = false;
  size_t updates_ = 0;
  uint64_t reserved_bytes_ = 0;
  uint64_t dirty_bytes_ = 0;
  uint64_t settled_ = 0;
  uint64_t losses_ = 0;
  uint64_t reported_losses_ = 0;
  uint64_t failures_ = 0;
  uint64_t commit_failures_ = 0;
  Error failure_{};
};

}  // namespace safius
