#pragma once

#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>

#include "common/os/clock.h"
#include "common/result.h"

namespace safius {

// Lets a front end give up on a call that waits for a server. While a scope exists, its thread's
// waits ask `gave_up` every kInterruptPoll, and end with kInterrupted once it returns true.
// `gave_up` may run under any lock, so it must take none. Scopes nest; any of them can end a wait.
class InterruptScope {
 public:
  explicit InterruptScope(std::function<bool()> gave_up);
  ~InterruptScope();
  InterruptScope(const InterruptScope&) = delete;
  InterruptScope& operator=(const InterruptScope&) = delete;

  // kInterrupted if a scope of this thread has given up.
  static Status check();
  // Whether this thread has a scope. Without one, a wait need not wake up to ask.
  static bool active();

 private:
  std::function<bool()> gave_up_;
  InterruptScope* outer_;
};

inline constexpr Duration kInterruptPoll = std::chrono::milliseconds(100);

// Waits until `done()` holds or this thread is interrupted. `done` is also polled, so it may
// depend on the time.
template <typename Predicate>
Status wait_for(Clock& clock, std::condition_variable& condition,
                std::unique_lock<std::mutex>& lock, Predicate done) {
  if (done()) return {};
  Instant next_poll = clock.now() + kInterruptPoll;
  while (true) {
    clock.wait_until(condition, lock, next_poll);
    if (done()) return {};
    if (const Instant now = clock.now(); now >= next_poll) {
      TRY(InterruptScope::check());
      next_poll = now + kInterruptPoll;
    }
  }
}

}  // namespace safius
