#pragma once

#include <condition_variable>
#include <mutex>
#include <vector>

#include "nbd_volmgr/commit/transaction.h"
#include "nbd_volmgr/locks/lhash_client.h"

namespace safius {

// Answers lhashd's SETTLE notices, by which fsck tells work in progress from a leak. It gives no
// answer while this fileserver cannot commit or free. Thread-safe.
class RollCall final : public LockHolder {
 public:
  // The arguments must outlive it.
  RollCall(Clock& clock, Transaction& transaction, StoreStream& stream, LhashClient& lhashd)
      : clock_(clock), transaction_(transaction), stream_(stream), lhashd_(lhashd) {}

  void start();
  void stop() { worker_.stop(); }

  void on_notice(const Frame& notice) override;
  // It keeps no locks.
  void list_claims(uint64_t, lhash::ReclaimCall&) override {}
  void on_reclaimed(const lhash::ReclaimReply&) override {}
  void on_connection_change() override {}

 private:
  void run();
  Status answer(const std::vector<uint64_t>& tokens);

  Clock& clock_;
  Transaction& transaction_;
  StoreStream& stream_;
  LhashClient& lhashd_;

  std::mutex mutex_;
  std::condition_variable asked_;
  std::vector<uint64_t> tokens_;
  Worker worker_{mutex_, asked_};
};

}  // namespace safius
