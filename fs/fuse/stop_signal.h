#pragma once

#include <atomic>
#include <chrono>

#include "common/os/clock.h"

namespace safius::fs {

// How long a mount that was asked to commit or to stop waits for its servers.
inline constexpr std::chrono::seconds kCommitPatience{20};

// Watches for SIGTERM and SIGINT, which every thread must have blocked, and takes them away when it
// ends. Thread-safe, and takes no lock.
class StopSignal {
 public:
  explicit StopSignal(Clock& clock) : clock_(clock) {}
  ~StopSignal();

  // Returns when a signal has come or `descriptor` is readable.
  void wait_or(int descriptor);
  // Whether a signal came at least kCommitPatience ago.
  bool is_overdue();

 private:
  void look();

  Clock& clock_;
  std::atomic<Instant> deadline_ = kNever;
};

}  // namespace safius::fs
