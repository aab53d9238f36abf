#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>

#include "lhashd/core.h"

namespace safius::lhashd {

// Takes Core::amendment_mutex and ends the delegations that have expired, so that no amendment
// counts one as a recipient.
Result<std::unique_lock<std::mutex>> begin_amending(Core& core);

// Ends each delegation as it expires, until it is destroyed. Its constructor ends those that
// expired while lhashd was down.
class ExpiryTimer {
 public:
  explicit ExpiryTimer(Core& core);
  ~ExpiryTimer();

 private:
  // Returns how long to wait.
  Duration tick();
  void run();

  Core& core_;
  std::mutex mutex_;
  std::condition_variable stop_;
  bool stopping_ = false;
  std::string last_failure_;
  std::thread thread_;
};

}  // namespace safius::lhashd
