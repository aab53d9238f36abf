#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <set>

#include "nbd_volmgr/commit/transaction.h"
#include "nbd_volmgr/locks/inode_table.h"

namespace safius {

// Frees ranges of any size, and whole orphans, in steps that keep every commit bounded.
// Thread-safe.
class Trimmer {
 public:
  using Step = std::function<void(Update&)>;

  Trimmer(Clock& clock, Transaction& transaction, InodeTable& table)
      : clock_(clock), transaction_(transaction), table_(table) {}

  void start();
  void stop() { worker_.stop(); }

  // As in VolumeManager.
  Status resize(const Pin& pin, uint64_t size, const Step& each_step);
  Status punch(const Pin& pin, uint64_t offset, uint64_t length, const Step& each_step);
  // kSalvage is only for what lhashd lists as an orphan: our own unlink may have been lost.
  void reap(InodeNumber orphan, PinKind kind = PinKind::kPlain);

  // Reaps an inode again if it was being reaped when its changes were lost.
  void on_loss(const Inode& inode);
  // How often reap() has been called, by on_loss() too.
  uint64_t orphans_given();
  // Waits until the orphans given so far have been dealt with.
  Status await_reaped();
  // The same for a caller with pins. It does not wait for an inode whose unlink may have been lost:
  // that is in use again, perhaps by the caller or by somebody who waits for the caller.
  Status await_reaped_while_pinning();

 private:
  Status punch_down(const Pin& pin, uint64_t begin, uint64_t end,
                    const std::function<void(Update&, uint64_t reached)>& after_step);
  Status delete_orphan(InodeNumber orphan, PinKind kind);
  Status await_orphans(bool has_pins);
  void run();

  Clock& clock_;
  Transaction& transaction_;
  InodeTable& table_;

  std::mutex mutex_;
  std::condition_variable work_;
  std::condition_variable reaped_;
  std::deque<std::pair<InodeNumber, PinKind>> orphans_;
  std::set<InodeNumber> revived_;  // orphans whose changes were lost
  uint64_t done_ = 0;
  uint64_t wanted_ = 0;  // somebody waits for this many
  Worker worker_{mutex_, work_};
};

}  // namespace safius
