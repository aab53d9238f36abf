#include "tools/cli/stop_signals.h"

#include <atomic>
#include <csignal>

namespace safius::tools {
namespace {

constexpr Duration kTimeToTidyUp = std::chrono::seconds(60);

std::atomic<bool> signalled = false;

void note_signal(int /*number*/) { signalled = true; }

}  // namespace

StopSignals::StopSignals()
    : out_of_time_([deadline = kNever]() mutable {
        if (!received()) return false;
        const Instant now = system_clock().now();
        deadline = std::min(deadline, now + kTimeToTidyUp);
        return now >= deadline;
      }) {
  struct sigaction action = {};
  action.sa_handler = note_signal;
  action.sa_flags = SA_RESETHAND | SA_RESTART;
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) {
    // One that the caller ignores, as nohup does, stays ignored.
    struct sigaction before = {};
    sigaction(number, nullptr, &before);
    if (before.sa_handler != SIG_IGN) sigaction(number, &action, nullptr);
  }
  // A closed pipe or a limit on file size must give an error, so that there is time to tidy up.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
}

bool StopSignals::received() { return signalled; }

}  // namespace safius::tools
