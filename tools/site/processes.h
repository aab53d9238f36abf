#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "common/os/clock.h"
#include "common/os/descriptor.h"
#include "common/result.h"

// Starting, watching and stopping a site's processes.
namespace safius::tools {

// A SAFIUS program in the directory of the running one, and its arguments.
struct CommandLine {
  std::string program;
  std::vector<std::string> arguments;
  std::string_view input;  // up to PIPE_BUF bytes, for its standard input
};

// A child in a session of its own, with nothing open that the caller of this process gave it. It
// outlives this object and this process.
class Daemon {
 public:
  // Its output is appended to `log_file`.
  static Result<Daemon> start(const CommandLine& command, const std::string& log_file);

  // Once it has ended, an error with its last words. Never waits.
  Status check_running();
  // The warnings and errors that it has logged.
  std::vector<std::string> complaints() const;

 private:
  std::string program_;
  std::string log_file_;
  uint64_t log_start_ = 0;
  pid_t pid_ = 0;
  std::optional<int> wait_status_;
};

// Runs a command to its end. If it fails, the error has its last words. It inherits `lock`, a
// descriptor, and so keeps that lock until it ends, even if this process is killed.
Status run_to_end(const CommandLine& command, int lock);

// Whether a process holds the lock on `pid_file`.
Result<bool> is_running(const std::string& pid_file);

// Sends SIGTERM to the holder of `pid_file`, if there is one, and waits for it to end.
Status stop_process(std::string_view name, const std::string& pid_file, Duration timeout);

// The nbdkit that was given `pid_file`, as a pidfd; invalid if it does not run. nbdkit takes no
// lock on that file, so it is known by its name and its command line.
Descriptor find_nbdkit(const std::string& pid_file);

// Sends SIGTERM and waits for the end, which nbdkit puts off until its clients have left.
Status stop_nbdkit(const Descriptor& process, Duration timeout);

// Paces a loop that waits for another process.
class Poller {
 public:
  explicit Poller(Duration timeout) : deadline_(system_clock().now() + timeout) {}

  // Sleeps a little longer each time. False, at once, when time has run out.
  bool pause();

 private:
  Instant deadline_;
  Duration next_pause_ = std::chrono::milliseconds(4);
};

}  // namespace safius::tools
