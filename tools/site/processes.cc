#include "tools/site/processes.h"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <csignal>
#include <cstring>
#include <filesystem>
#include <fstream>

#include "common/limits.h"
#include "common/options.h"
#include "common/os/descriptor.h"
#include "common/os/disk.h"
#include "common/text.h"

namespace safius::tools {
namespace {

constexpr off_t kMaxOutputBytes = 16 * kKiB;
constexpr size_t kLastWordsLines = 3;

Result<std::string> locate_program(const std::string& name) {
  std::error_code error;
  const std::filesystem::path self = std::filesystem::read_symlink("/proc/self/exe", error);
  if (error) return fail_errno(error.value(), "cannot read /proc/self/exe to find " + name);
  return (self.parent_path() / name).string();
}

// `inherited` is a descriptor for the child to keep, or negative.
Result<pid_t> spawn(const CommandLine& command, int output, int inherited) {
  ASSIGN(std::string path, locate_program(command.program));
  std::vector<std::string> words = command.arguments;
  std::vector<char*> argv = {path.data()};
  for (std::string& word : words) argv.push_back(word.data());
  argv.push_back(nullptr);

  std::array<int, 2> ends = {};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return fail_errno(errno, "cannot make a pipe");
  const Descriptor input(ends[0]);
  const Descriptor feed(ends[1]);
  if (!command.input.empty() && write(feed.get(), command.input.data(), command.input.size()) < 0) {
    return fail_errno(errno, "cannot write to a pipe");
  }

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, input.get(), STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, output, STDERR_FILENO);
  int first_unused = STDERR_FILENO + 1;
  if (inherited >= 0) posix_spawn_file_actions_adddup2(&actions, inherited, first_unused++);
  posix_spawn_file_actions_addclosefrom_np(&actions, first_unused);
  posix_spawn_file_actions_addchdir_np(&actions, "/");

  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes,
                           POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);

  std::signal(SIGCHLD, SIG_DFL);  // if the caller ignored it, exit statuses would be lost
  pid_t pid = 0;
  const int error = posix_spawn(&pid, path.c_str(), &actions, &attributes, argv.data(), environ);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  if (error == ENOENT) {
    return fail(Errc::kNotFound, "{} is missing; build or install it beside safius", quote(path));
  }
  if (error != 0) return fail_errno(error, "cannot run " + quote(path));
  return pid;
}

// The end of what was written from `start` on. A file that is now shorter has been rotated.
std::string output_since(const Descriptor& file, off_t start) {
  const off_t end = lseek(file.get(), 0, SEEK_END);
  if (end <= 0) return "";
  start = std::max(start <= end ? start : 0, end - kMaxOutputBytes);
  std::string text(end - start, '\0');
  text.resize(std::max<ssize_t>(0, pread(file.get(), text.data(), text.size(), start)));
  return text;
}

std::string log_since(const std::string& path, uint64_t start) {
  return output_since(Descriptor(open(path.c_str(), O_RDONLY | O_CLOEXEC)),
                      static_cast<off_t>(start));
}

// What follows the time and the level, if `line` was logged at that level.
std::optional<std::string_view> logged_as(std::string_view line, std::string_view level) {
  const std::string marker = fmt::format("Z {}: ", level);
  const size_t at = line.find(marker);
  if (at == std::string_view::npos || at + 1 != line.find(' ')) return std::nullopt;
  return line.substr(at + marker.size());
}

std::string last_words(const std::string& program, std::string_view output) {
  std::vector<std::string_view> lines;
  for (std::string_view line : split(output, '\n')) {
    if (logged_as(line, "info") || logged_as(line, "debug")) continue;
    if (line.empty() || line.ends_with("--help'.")) continue;
    line = logged_as(line, "error").value_or(logged_as(line, "warning").value_or(line));
    if (line.starts_with(program + ": ")) line.remove_prefix(program.size() + 2);
    std::erase(lines, line);
    lines.push_back(line);
  }
  std::string words;
  for (const auto line : std::span(lines).last(std::min(lines.size(), kLastWordsLines))) {
    if (!words.empty()) words += "; ";
    words += printable(line);
  }
  return words;
}

Failure explain_end(const std::string& program, int wait_status, std::string_view output) {
  const std::string words = last_words(program, output);
  if (WIFSIGNALED(wait_status)) {
    return fail(Errc::kIo, "it was ended by SIG{}{}{}", sigabbrev_np(WTERMSIG(wait_status)),
                words.empty() ? "" : ": ", words);
  }
  const int status = WEXITSTATUS(wait_status);
  const Errc code = status == kExitDamage ? Errc::kCorrupt : Errc::kIo;
  if (words.empty()) return fail(code, "it exited with status {}, and gave no reason", status);
  return fail(code, "{}", words);
}

// Empty while the holder has yet to write its number.
std::optional<pid_t> read_pid(const std::string& pid_file) {
  const std::string text = read_file(system_disk(), pid_file, 32).value_or("");
  const std::string_view digits = trim(text);
  pid_t pid = 0;
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), pid);
  if (error != std::errc() || end != digits.end() || pid <= 0) return std::nullopt;
  return pid;
}

// A line is "1: FLOCK  ADVISORY  WRITE PID MAJOR:MINOR:INODE 0 EOF". The device is not compared,
// since on overlayfs and btrfs it is not the one that stat gives.
bool is_listed_as_locker(pid_t pid, const std::string& path) {
  struct stat file {};
  if (stat(path.c_str(), &file) != 0) return false;
  std::ifstream locks("/proc/locks");
  if (!locks) return true;
  for (std::string line; std::getline(locks, line);) {
    if (line.find(fmt::format(" WRITE {} ", pid)) != std::string::npos &&
        line.find(fmt::format(":{} ", file.st_ino)) != std::string::npos) {
      return true;
    }
  }
  return false;
}

// A number alone may be stale, or from another namespace, and so belong to a stranger. The kernel
// hides the descriptors of a process that holds a key, even from root without CAP_SYS_PTRACE.
bool has_open(pid_t pid, const std::string& path) {
  std::error_code error;
  const std::filesystem::path wanted = std::filesystem::canonical(path, error);
  std::filesystem::directory_iterator next(fmt::format("/proc/{}/fd", pid), error);
  for (; !error && next != std::filesystem::directory_iterator(); next.increment(error)) {
    if (std::filesystem::read_symlink(next->path(), error) == wanted) return true;
    if (error == std::errc::permission_denied) break;
  }
  return error == std::errc::permission_denied && is_listed_as_locker(pid, path);
}

// A pidfd, which cannot come to mean another process; invalid if the holder is not known yet.
Descriptor open_holder(const std::string& pid_file) {
  const std::optional<pid_t> pid = read_pid(pid_file);
  if (!pid) return Descriptor();
  Descriptor process(static_cast<int>(syscall(SYS_pidfd_open, *pid, 0)));
  return has_open(*pid, pid_file) ? std::move(process) : Descriptor();
}

bool has_ended(const Descriptor& process) {
  pollfd watched = {.fd = process.get(), .events = POLLIN};
  return poll(&watched, 1, 0) > 0;
}

// nbdkit leaves its working directory, so a relative path can only be matched by its end.
bool is_nbdkit_with(pid_t pid, const std::string& pid_file) {
  std::string word;
  std::getline(std::ifstream(fmt::format("/proc/{}/comm", pid)), word);
  if (word != "nbdkit") return false;
  std::ifstream arguments(fmt::format("/proc/{}/cmdline", pid));
  while (std::getline(arguments, word, '\0')) {
    if (word.starts_with("--")) word.erase(0, word.find('=') + 1);
    const std::filesystem::path path = std::filesystem::path(word).lexically_normal();
    std::error_code error;
    if (path.is_absolute() ? std::filesystem::equivalent(path, pid_file, error)
                           : pid_file.ends_with("/" + path.string())) {
      return true;
    }
  }
  return false;
}

// Whether it ended in time.
Result<bool> terminate(std::string_view name, const Descriptor& process, Poller& poller) {
  if (syscall(SYS_pidfd_send_signal, process.get(), SIGTERM, nullptr, 0) != 0 && errno != ESRCH) {
    return fail_errno(errno, fmt::format("cannot stop {}", name));
  }
  while (!has_ended(process)) {
    if (!poller.pause()) return false;
  }
  return true;
}

}  // namespace

Result<Daemon> Daemon::start(const CommandLine& command, const std::string& log_file) {
  const Descriptor log(open(log_file.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600));
  if (!log.valid()) return fail_errno(errno, "cannot open " + quote(log_file));
  Daemon daemon;
  daemon.program_ = command.program;
  daemon.log_file_ = log_file;
  daemon.log_start_ = std::max<off_t>(0, lseek(log.get(), 0, SEEK_END));
  ASSIGN(daemon.pid_, spawn(command, log.get(), -1));
  return daemon;
}

Status Daemon::check_running() {
  if (int status = 0; !wait_status_ && waitpid(pid_, &status, WNOHANG) == pid_) {
    wait_status_ = status;
  }
  if (!wait_status_) return {};
  return explain_end(program_, *wait_status_, log_since(log_file_, log_start_));
}

std::vector<std::string> Daemon::complaints() const {
  const std::string output = log_since(log_file_, log_start_);
  std::vector<std::string> found;
  for (const std::string_view line : split(output, '\n')) {
    for (const char* level : {"warning", "error"}) {
      if (const auto message = logged_as(line, level)) found.emplace_back(*message);
    }
  }
  return found;
}

Status run_to_end(const CommandLine& command, int lock) {
  const Descriptor output(memfd_create("output", MFD_CLOEXEC));
  if (!output.valid()) return fail_errno(errno, "cannot capture the output of " + command.program);
  ASSIGN(const pid_t pid, spawn(command, output.get(), lock));
  int status = 0;
  if (TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) < 0) {
    return fail_errno(errno, "cannot wait for " + command.program);
  }
  if (WIFEXITED(status) && WEXITSTATUS(status) == kExitSuccess) return {};
  return explain_end(command.program, status, output_since(output, 0));
}

Result<bool> is_running(const std::string& pid_file) {
  const auto file = system_disk().open(pid_file, OpenMode::kWrite);
  const Status locked = file ? (*file)->try_lock() : Failure(file.error());
  if (locked || locked.error().code == Errc::kNotFound) return false;
  if (locked.error().code == Errc::kBusy) return true;
  return Failure(locked.error());
}

Status stop_process(std::string_view name, const std::string& pid_file, Duration timeout) {
  Poller poller(timeout);
  Descriptor process;
  while (true) {
    ASSIGN(const bool running, is_running(pid_file));
    if (!running) return {};
    if (process = open_holder(pid_file); process.valid()) break;
    if (poller.pause()) continue;
    return fail(Errc::kBusy,
                "cannot stop {}: {} is locked, but not by the process that it names; stop the "
                "site where it was started",
                name, quote(pid_file));
  }
  ASSIGN(const bool ended, terminate(name, process, poller));
  if (ended) return {};
  return fail(Errc::kBusy, "{} was told to stop, but still runs; wait, or kill the process in {}",
              name, quote(pid_file));
}

Descriptor find_nbdkit(const std::string& pid_file) {
  const std::optional<pid_t> pid = read_pid(pid_file);
  if (!pid) return Descriptor();
  Descriptor process(static_cast<int>(syscall(SYS_pidfd_open, *pid, 0)));
  return is_nbdkit_with(*pid, pid_file) ? std::move(process) : Descriptor();
}

Status stop_nbdkit(const Descriptor& process, Duration timeout) {
  Poller poller(timeout);
  ASSIGN(const bool ended, terminate("nbdkit", process, poller));
  if (ended) return {};
  return fail(Errc::kBusy,
              "nbdkit was told to stop, but still runs, so the servers stay; disconnect its "
              "clients and try again");
}

bool Poller::pause() {
  constexpr Duration kLongestPause = std::chrono::milliseconds(200);
  if (system_clock().now() >= deadline_) return false;
  system_clock().sleep_for(next_pause_);
  next_pause_ = std::min(next_pause_ * 5 / 4, kLongestPause);
  return true;
}

}  // namespace safius::tools
