#include "tools/site/mount_process.h"

#include <fcntl.h>
#include <sys/wait.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <csignal>
#include <cstring>
#include <filesystem>

#include "common/log.h"
#include "common/os/descriptor.h"
#include "common/os/process.h"
#include "common/service/supervisor.h"
#include "common/text.h"
#include "nbd_volmgr/people/delegate.h"
#include "tools/site/layout.h"

namespace safius::tools {
namespace {

constexpr int kMaxLinks = 40;
constexpr size_t kMaxLogNameBytes = 200;

std::string default_log_file(const Profile& profile, std::string directory) {
  std::replace(directory.begin(), directory.end(), '/', '-');
  directory.erase(0, directory.size() - std::min(directory.size(), kMaxLogNameBytes));
  return fmt::format("{}/mount{}.log", profile.logs_path(), directory);
}

Status serve(Profile profile, const MountJob& job, const std::function<void()>& on_ready) {
  ASSIGN(const log::Level level, log::parse_level(job.log_level));
  std::unique_ptr<File> pid_lock;
  if (!job.pid_file.empty()) {
    ASSIGN(pid_lock, hold_pid_file(job.pid_file));
  }
  log::set_level(level);
  log::to_callback({});
  if (!job.log_file.empty()) TRY(log::to_file(job.log_file));
  ASSIGN(const auto exporter, metrics::Exporter::start(job.metrics_listen));
  TRY(serve_mount(std::move(profile), job.request, [&] {
    log::info("mounted share {} on {}", quote(job.request.share), quote(job.request.directory));
    on_ready();
  }));
  log::info("unmounted {}", quote(job.request.directory));
  return {};
}

Status serve_in_background(Profile profile, MountJob job, int ready_pipe) {
  // Whoever reads a pipe that the caller passed down would wait for as long as the mount lives.
  constexpr int kReadyPipe = STDERR_FILENO + 1;
  if (chdir("/") != 0 || dup2(ready_pipe, kReadyPipe) < 0 ||
      fcntl(kReadyPipe, F_SETFD, FD_CLOEXEC) != 0) {
    return fail_errno(errno, "cannot detach from the caller");
  }
  closefrom(kReadyPipe + 1);
  Descriptor ready(kReadyPipe);
  std::signal(SIGPIPE, SIG_IGN);

  if (job.log_file.empty()) {
    TRY(system_disk().make_directories(profile.logs_path()));
    job.log_file = default_log_file(profile, job.request.directory);
  }
  const Descriptor nothing(open("/dev/null", O_RDONLY | O_CLOEXEC));
  const Descriptor log(open(job.log_file.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600));
  if (!log.valid()) return fail_errno(errno, "cannot open the log file " + quote(job.log_file));
  return serve(std::move(profile), job, [&] {
    // No sooner: outside its caller's process group, it would wait at an automount point for the
    // very mount that it is making.
    setsid();
    dup2(nothing.get(), STDIN_FILENO);
    dup2(log.get(), STDOUT_FILENO);
    dup2(log.get(), STDERR_FILENO);
    if (write(ready.get(), "", 1) != 1) log::info("the command that started this mount has gone");
    ready = Descriptor();
  });
}

Status wait_until_ready(pid_t child, const Descriptor& ready_pipe) {
  char byte = 0;
  if (TEMP_FAILURE_RETRY(read(ready_pipe.get(), &byte, 1)) == 1) return {};
  int status = 0;
  if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0) {
    return fail_errno(errno, "cannot wait for the mount's process");
  }
  // The child has given its reason.
  if (WIFEXITED(status) && WEXITSTATUS(status) != kExitSuccess) std::_Exit(WEXITSTATUS(status));
  return fail(Errc::kIo, "the mount's process ended before the mount answered: {}",
              WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "it was told to stop");
}

}  // namespace

Status MountJob::set_target(const std::string& directory,
                            std::span<const std::string> option_lists) {
  for (const std::string& list : option_lists) {
    for (const std::string_view option : split(list, ',')) {
      const std::string value(option.substr(option.find('=') + 1));
      if (option.starts_with("share=")) {
        request.share = value;
      } else if (option.starts_with("snapshot=")) {
        TRY(check_name("snapshot", value));
        request.snapshot = value;
      } else if (option.starts_with("as=")) {
        acting_user = value;
      } else if (option.starts_with("log-level=")) {
        log_level = value;
      } else if (option.starts_with("passphrase-file=")) {
        passphrase_file = value;
      } else if (option.starts_with("metrics-listen=")) {
        if (const Status set = metrics_listen.set(value); !set) {
          return fail(set.error(), "metrics-listen");
        }
      } else if (option.starts_with("log-file=")) {
        ASSIGN(log_file, resolve_path(value));
      } else if (option.starts_with("pid-file=")) {
        ASSIGN(pid_file, resolve_path(value));
      } else if (!option.empty()) {
        if (!request.options.empty()) request.options += ',';
        request.options += option;
      }
    }
  }
  TRY(check_name("share", request.share));
  TRY(log::parse_level(log_level));
  ASSIGN(request.directory, locate_mount_point(directory));
  return {};
}

// Only readlink touches the last component: the kernel answers that for a directory by itself.
Result<std::string> locate_mount_point(const std::string& directory) {
  std::filesystem::path path = directory;
  for (int links = 0; links < kMaxLinks; ++links) {
    while (path.has_relative_path() && path.has_parent_path() &&
           (!path.has_filename() || path.filename() == ".")) {
      path = path.parent_path();
    }
    if (!path.has_filename() || path.filename() == "." || path.filename() == "..") {
      return resolve_path(path);
    }
    ASSIGN(const std::string parent,
           resolve_path(path.has_parent_path() ? path.parent_path() : "."));
    path = parent / path.filename();
    std::array<char, PATH_MAX> target;
    const ssize_t length = readlink(path.c_str(), target.data(), target.size());
    if (length < 0) return path.string();
    path = path.parent_path() / std::string_view(target.data(), length);
  }
  return fail_errno(ELOOP, "cannot locate " + quote(directory));
}

Status run_mount_job(Profile profile, const MountJob& job) {
  if (!job.acting_user.empty()) {
    ASSIGN(profile, acting_profile(system_env(), std::move(profile), job.acting_user));
  }
  if (job.foreground) return serve(std::move(profile), job, announce_ready);
  std::array<int, 2> ends = {};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return fail_errno(errno, "cannot make a pipe");
  std::signal(SIGCHLD, SIG_DFL);
  const pid_t child = fork();
  if (child == 0) return serve_in_background(std::move(profile), job, ends[1]);
  const int fork_error = errno;
  close(ends[1]);
  const Descriptor ready_pipe(ends[0]);
  if (child < 0) return fail_errno(fork_error, "cannot start the mount's process");
  return wait_until_ready(child, ready_pipe);
}

}  // namespace safius::tools
