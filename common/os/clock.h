#pragma once

#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <mutex>

namespace safius {

using Duration = std::chrono::nanoseconds;
// Never goes back, and counts time spent suspended, which leases depend on.
using Instant = std::chrono::time_point<class Clock, Duration>;
inline constexpr Instant kNever = Instant::max();

struct WallTime {
  int64_t seconds = 0;  // since 1970
  uint32_t nanoseconds = 0;

  friend bool operator==(const WallTime&, const WallTime&) = default;
};

// Thread-safe.
class Clock {
 public:
  virtual ~Clock() = default;

  virtual Instant now() = 0;
  virtual WallTime wall_time() = 0;
  // Waits until `condition` is notified or `deadline` passes. May return early.
  virtual void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                          Instant deadline) = 0;
  virtual void sleep_for(Duration duration) = 0;
};

Clock& system_clock();

// The deadline for the first of `attempts` that must all end by `deadline`.
Instant share_of_time(Clock& clock, Instant deadline, size_t attempts);

}  // namespace safius
