#include "common/os/process.h"

#include <malloc.h>
#include <sys/resource.h>
#include <unistd.h>

#include <array>
#include <climits>
#include <csignal>

#include "common/limits.h"
#include "common/os/clock.h"

namespace safius {
namespace {

// Whoever asks whether the daemon runs holds the lock for a moment, which must not stop it
// starting.
Status lock_patiently(File& file) {
  constexpr int kTries = 25;
  Status locked = file.try_lock();
  for (int i = 1; i < kTries && !locked && locked.error().code == Errc::kBusy; ++i) {
    system_clock().sleep_for(std::chrono::milliseconds(20));
    locked = file.try_lock();
  }
  return locked;
}

}  // namespace

void tune_allocator() {
  mallopt(M_MMAP_THRESHOLD, 2 * kMaxStoragePayloadBytes);
  mallopt(M_TRIM_THRESHOLD, 32 * kMiB);
  mallopt(M_TOP_PAD, kMiB);
  // Memory freed into one arena is of no use to another. Different threads fill a cache at
  // different times, so each further arena could grow to the cache's whole size.
  mallopt(M_ARENA_MAX, 1);
}

sigset_t stop_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  sigaddset(&signals, SIGINT);
  return signals;
}

void prepare_daemon() {
  std::signal(SIGPIPE, SIG_IGN);
  // Past a limit on file size, the write fails instead.
  std::signal(SIGXFSZ, SIG_IGN);
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
  const sigset_t signals = stop_signals();
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
}

void wait_for_stop_signal() {
  const sigset_t signals = stop_signals();
  int received = 0;
  sigwait(&signals, &received);
}

Result<std::unique_ptr<File>> hold_pid_file(const std::string& path) {
  ASSIGN(auto file, system_disk().open(path, OpenMode::kOpenOrCreate));
  TRY(lock_patiently(*file));
  const std::string line = fmt::format("{}\n", getpid());
  TRY(file->truncate(0));
  TRY(file->write_at(0, std::array{bytes_of(line)}));
  return file;
}

std::string host_name() {
  std::array<char, HOST_NAME_MAX + 1> name{};
  if (gethostname(name.data(), name.size() - 1) != 0) return "unknown";
  return name.data();
}

}  // namespace safius
