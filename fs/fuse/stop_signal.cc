#include "fs/fuse/stop_signal.h"

#include <poll.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "common/os/process.h"

namespace safius::fs {

StopSignal::~StopSignal() {
  const sigset_t signals = stop_signals();
  const timespec no_wait{};
  while (sigtimedwait(&signals, nullptr, &no_wait) > 0) continue;
}

void StopSignal::look() {
  sigset_t pending;
  sigpending(&pending);
  if (sigismember(&pending, SIGTERM) != 1 && sigismember(&pending, SIGINT) != 1) return;
  Instant unset = kNever;
  deadline_.compare_exchange_strong(unset, clock_.now() + kCommitPatience);
}

void StopSignal::wait_or(int descriptor) {
  constexpr int kFallbackPollMs = 100;
  const sigset_t signals = stop_signals();
  const int watcher = signalfd(-1, &signals, SFD_CLOEXEC);
  std::array<pollfd, 2> watched{{{descriptor, POLLIN, 0}, {watcher, POLLIN, 0}}};
  while (watched[0].revents == 0 && deadline_.load() == kNever) {
    poll(watched.data(), watched.size(), watcher < 0 ? kFallbackPollMs : -1);
    look();
  }
  if (watcher >= 0) close(watcher);
}

bool StopSignal::is_overdue() {
  look();
  return clock_.now() >= deadline_.load();
}

}  // namespace safius::fs
