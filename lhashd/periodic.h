#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>
#include <string>
#include <thread>

#include "common/os/clock.h"
#include "common/result.h"

namespace safius::lhashd {

// Runs a job on a thread of its own, with a pause between runs, and logs each failure that differs
// from the last. Thread-safe. The destructor waits for a run under way.
class Periodic {
 public:
  // With a pause of zero, the job runs only when it is woken. `what` ("pruning") starts a log line.
  Periodic(Clock& clock, std::string what, Duration pause, std::function<Status()> job);
  ~Periodic();

  // Starts the next run no later than `delay` from now.
  void wake(Duration delay = {});

 private:
  void run();
  Instant after_pause() const { return pause_ == Duration() ? kNever : clock_.now() + pause_; }

  Clock& clock_;
  const std::string what_;
  const Duration pause_;
  const std::function<Status()> job_;
  std::mutex mutex_;
  std::condition_variable changed_;
  Instant next_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace safius::lhashd
