#include "common/os/secrecy.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <termios.h>

#include <array>
#include <cerrno>
#include <csignal>

#include "common/os/descriptor.h"
#include "common/text.h"

namespace safius {
namespace {

// Turns a terminal's echo off while it lives. One at a time.
class HiddenTyping {
 public:
  explicit HiddenTyping(int number, const termios& modes) {
    terminal = number;
    usual = modes;
    struct sigaction action {};
    action.sa_handler = restore_and_end;
    for (size_t i = 0; i < kSignals.size(); ++i) {
      sigaction(kSignals[i], nullptr, &earlier_[i]);
      if (earlier_[i].sa_handler == SIG_DFL) sigaction(kSignals[i], &action, nullptr);
    }
    termios hidden = usual;
    hidden.c_lflag = (hidden.c_lflag & ~tcflag_t{ECHO}) | ECHONL | ICANON;
    hidden.c_cc[VSUSP] = _POSIX_VDISABLE;  // the shell would resume us with echo on
    tcsetattr(terminal, TCSAFLUSH, &hidden);
  }
  HiddenTyping(const HiddenTyping&) = delete;
  ~HiddenTyping() {
    tcsetattr(terminal, TCSANOW, &usual);
    for (size_t i = 0; i < kSignals.size(); ++i) sigaction(kSignals[i], &earlier_[i], nullptr);
  }

 private:
  static void restore_and_end(int number) {
    tcsetattr(terminal, TCSAFLUSH, &usual);
    std::signal(number, SIG_DFL);
    std::raise(number);
  }

  static constexpr std::array kSignals = {SIGINT, SIGTERM, SIGHUP, SIGQUIT};
  static inline int terminal = -1;
  static inline termios usual{};
  std::array<struct sigaction, kSignals.size()> earlier_{};
};

}  // namespace

// The limit alone does not stop a core pattern that is a pipe.
void forbid_core_dumps() {
  if (rlimit cores{}; getrlimit(RLIMIT_CORE, &cores) == 0) {
    cores.rlim_cur = 0;
    setrlimit(RLIMIT_CORE, &cores);
  }
  prctl(PR_SET_DUMPABLE, 0, 0, 0, 0);
}

Status check_private(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0 || (status.st_mode & (S_IRWXG | S_IRWXO)) == 0) return {};
  return fail(Errc::kDenied, "{0} is open to other users, with mode {1:03o}; run: chmod 600 {0}",
              quote(path), status.st_mode & ACCESSPERMS);
}

Status keeping_owner(const std::string& path, const std::function<Status()>& replace) {
  struct stat old {};
  const bool is_foreign = stat(path.c_str(), &old) == 0 && old.st_uid != geteuid();
  TRY(replace());
  if (!is_foreign || lchown(path.c_str(), old.st_uid, old.st_gid) == 0) return {};
  return fail_errno(errno, fmt::format("cannot give {} back to its owner", quote(path)));
}

Result<std::string> ask_secret(const std::string& prompt) {
  constexpr size_t kLongestTypedLine = 4096;
  const Descriptor terminal(open("/dev/tty", O_RDWR | O_NOCTTY | O_CLOEXEC));
  termios modes{};
  if (!terminal.valid() || tcgetattr(terminal.get(), &modes) != 0) {
    return fail(Errc::kNotFound, "there is no terminal to ask on");
  }
  const HiddenTyping hidden(terminal.get(), modes);
  std::string line(kLongestTypedLine, '\0');
  ssize_t count = TEMP_FAILURE_RETRY(write(terminal.get(), prompt.data(), prompt.size()));
  if (count >= 0) count = TEMP_FAILURE_RETRY(read(terminal.get(), line.data(), line.size()));
  if (count < 0) return fail_errno(errno, "cannot use the terminal");
  line.resize(count);
  return line;
}

Result<std::string> read_to_end(const std::string& path, size_t max_bytes) {
  const Descriptor file(path == "-" ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                                    : open(path.c_str(), O_RDONLY | O_NOCTTY | O_CLOEXEC));
  if (!file.valid()) return fail_errno(errno, "cannot open " + quote(path));
  std::string bytes(max_bytes + 1, '\0');
  for (size_t done = 0; done < bytes.size();) {
    const ssize_t count = TEMP_FAILURE_RETRY(read(file.get(), &bytes[done], bytes.size() - done));
    if (count < 0) return fail_errno(errno, "cannot read " + quote(path));
    done += count;
    if (count > 0) continue;
    bytes.resize(done);
    return bytes;
  }
  return fail(Errc::kLimit, "{} is longer than {}, so it is not the right file", quote(path),
              format_size(max_bytes));
}

}  // namespace safius
