#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>

#include "common/wire/rpc_client.h"
#include "common/wire/secure.h"
#include "nbd_volmgr/worker.h"

namespace safius {

// Notices that a group of lhashd has a new leader while the old one is only silent, as one that is
// cut off or stopped is. A slow link looks the same from here, so it asks the other members.
// Thread-safe.
class LeaderWatch {
 public:
  // While one lives, its thread waits for lhashd. The wait is interrupted if a later leader is
  // found.
  class Wait {
   public:
    explicit Wait(LeaderWatch& watch);
    ~Wait();

   private:
    LeaderWatch& watch_;
    const InterruptScope scope_;
  };

  LeaderWatch(const Env& env, const Credentials& self, Peer lhashd)
      : env_(env), self_(self), lhashd_(std::move(lhashd)) {}
  void stop() { worker_.stop(); }

  // With the endpoint first at which a later leader was last found.
  Peer peer();
  // Call first on each new connection.
  Status meet(RpcClient& connection, Instant deadline);
  bool is_group() const { return term_ != 0; }
  bool has_found_successor() const { return has_found_successor_; }

 private:
  void run();
  bool leads_later_term(const Peer& member);

  const Env env_;
  const Credentials& self_;
  std::atomic<uint64_t> term_ = 0;
  std::atomic<bool> has_found_successor_ = false;
  std::atomic<Instant> waiting_since_ = kNever;

  std::mutex mutex_;
  std::condition_variable wake_;
  Peer lhashd_;
  Worker worker_{mutex_, wake_};
};

}  // namespace safius
