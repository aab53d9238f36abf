#include "common/os/clock.h"

#include <algorithm>
#include <ctime>
#include <thread>

namespace safius {
namespace {

// A condition variable's timer stands still while the machine is suspended, so long waits are cut
// into parts.
constexpr Duration kLongestTimedWait = std::chrono::seconds(1);

timespec read_clock(clockid_t id) {
  timespec time{};
  clock_gettime(id, &time);
  return time;
}

class SystemClock final : public Clock {
 public:
  Instant now() override {
    const timespec time = read_clock(CLOCK_BOOTTIME);
    return Instant(std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec));
  }

  WallTime wall_time() override {
    const timespec time = read_clock(CLOCK_REALTIME);
    return {time.tv_sec, static_cast<uint32_t>(time.tv_nsec)};
  }

  void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                  Instant deadline) override {
    if (deadline == kNever) {
      condition.wait(lock);
    } else if (const Instant start = now(); start < deadline) {
      condition.wait_for(lock, std::min(deadline - start, kLongestTimedWait));
    }
  }

  void sleep_for(Duration duration) override { std::this_thread::sleep_for(duration); }
};

}  // namespace

Clock& system_clock() {
  static auto& clock = *new SystemClock;  // never destroyed: threads may outlive main()
  return clock;
}

Instant share_of_time(Clock& clock, Instant deadline, size_t attempts) {
  const Instant now = clock.now();
  if (deadline == kNever || deadline <= now) return deadline;
  return now + (deadline - now) / static_cast<Duration::rep>(attempts);
}

}  // namespace safius
