#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>
#include <vector>

#include "lhashd/core.h"
#include "lhashd/recall_watch.h"

namespace safius::lhashd {

// A thread that lapses leases and bounds recalls and the grace period, until it is destroyed. It
// looks at the clock at least every eighth of a lease, and takes a gap of over half a lease to mean
// that lhashd itself was stopped.
class LeaseTimer {
 public:
  explicit LeaseTimer(Core& core);
  ~LeaseTimer();

 private:
  void run();
  void forgive_stall(Instant now);
  std::vector<std::shared_ptr<Mount>> mark_overdue(Instant now);
  void tick(std::unique_lock<std::mutex>& lock, Instant now);
  Instant next_tick(Instant now) const;

  Core& core_;
  std::condition_variable stop_;
  bool stopping_ = false;  // under Core::mutex
  Instant last_tick_;
  RecallWatch recalls_;
  std::thread thread_;
};

}  // namespace safius::lhashd
