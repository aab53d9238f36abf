#pragma once

#include <algorithm>
#include <chrono>

#include "common/os/interrupt.h"

namespace safius {

// How long a server has to accept a connection and prove who it is.
inline constexpr Duration kConnectTimeout = std::chrono::seconds(10);

// Pauses between tries: short at first, since most outages are a restart.
class Backoff {
 public:
  explicit Backoff(Clock& clock) : clock_(clock) {}

  // Fails only with kInterrupted.
  Status pause() {
    for (Duration left = next_; left > Duration::zero(); left -= kInterruptPoll) {
      TRY(InterruptScope::check());
      clock_.sleep_for(std::min(left, kInterruptPoll));
    }
    next_ = std::min(next_ * 2, kLongest);
    return InterruptScope::check();
  }
  void reset() { next_ = kShortest; }

 private:
  static constexpr Duration kShortest = std::chrono::milliseconds(5);
  static constexpr Duration kLongest = std::chrono::milliseconds(500);

  Clock& clock_;
  Duration next_ = kShortest;
};

}  // namespace safius
