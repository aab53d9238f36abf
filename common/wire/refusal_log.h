#pragma once

#include <cstdint>
#include <mutex>
#include <string_view>

#include "common/os/clock.h"

namespace safius {

// Warnings that any peer can cause. After a burst it writes one a second, and counts the rest, so
// that a flood can neither fill the disk nor push other lines out of the log. Thread-safe.
class RefusalLog {
 public:
  static constexpr int kBurstLines = 200;

  explicit RefusalLog(Clock& clock) : clock_(clock) {}
  ~RefusalLog();

  void write(std::string_view line);

 private:
  void report_left_out();

  Clock& clock_;
  std::mutex mutex_;
  Instant paid_off_at_;  // each line adds a second's debt
  uint64_t left_out_ = 0;
};

}  // namespace safius
