#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>
#include <sstream>

#include "common/text.h"
#include "fs/fuse/control.h"
#include "fs/fuse/mount_table.h"
#include "fs/fuse/stop_signal.h"
#include "fs/fuse/thread_status.h"
#include "fs/mount.h"

namespace safius {
namespace {

constexpr std::chrono::seconds kExitPatience{120};

struct Probe {
  bool is_dead = false;
  bool is_foreign = false;  // another user's mount, which admits nobody else, not even root
  pid_t pid = 0;            // 0 if the process is out of our sight
};

Probe probe(const std::string& path) {
  std::array<char, 64> answer{};
  if (getxattr(path.c_str(), fs::kProcessXattr, answer.data(), answer.size() - 1) < 0) {
    return {.is_dead = errno == ENOTCONN || errno == ECONNABORTED, .is_foreign = errno == EACCES};
  }
  pid_t pid = 0;
  uint64_t pid_namespace = 0;
  std::istringstream(answer.data()) >> pid >> pid_namespace;
  return {.pid = pid_namespace == fs::own_namespace("pid") ? pid : 0};
}

// Refers to one process, even after its id has been reused.
class ProcessWatch {
 public:
  explicit ProcessWatch(pid_t pid)
      : descriptor_(pid > 0 ? static_cast<int>(syscall(SYS_pidfd_open, pid, 0)) : -1) {}
  ~ProcessWatch() {
    if (descriptor_ >= 0) close(descriptor_);
  }
  ProcessWatch(const ProcessWatch&) = delete;
  ProcessWatch& operator=(const ProcessWatch&) = delete;

  bool ends_within(std::chrono::milliseconds patience) const {
    pollfd watched{descriptor_, POLLIN, 0};
    return descriptor_ < 0 ||
           TEMP_FAILURE_RETRY(poll(&watched, 1, static_cast<int>(patience.count()))) != 0;
  }

 private:
  int descriptor_;
};

Status commit(const std::string& path) {
  if (setxattr(path.c_str(), fs::kCommitXattr, "", 0, 0) == 0) return {};
  const int error = errno;
  if (error == ETIMEDOUT) {
    return fail(Errc::kUnavailable,
                "the latest changes in {} were not committed, because a server did not answer "
                "within {} s; see `safius status`",
                quote(path), fs::kCommitPatience.count());
  }
  return fail_errno(
      error,
      fmt::format("the latest changes in {} were not committed; see the mount's log", quote(path)));
}

Failure busy(const std::string& path) {
  return fail(Errc::kBusy, "{} is busy; close what is open there (`fuser -vm` lists it)",
              quote(path));
}

std::string read_to_end(int descriptor) {
  std::string text;
  std::array<char, 256> piece{};
  for (ssize_t got = 0;
       (got = TEMP_FAILURE_RETRY(read(descriptor, piece.data(), piece.size()))) > 0;) {
    text.append(piece.data(), got);
  }
  return text;
}

Status run_fusermount(std::string path, bool lazy) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return fail_errno(errno, "cannot make a pipe");
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, ends[1], STDERR_FILENO);
  std::string program = "fusermount3";
  std::string flags = lazy ? "-uz" : "-u";
  const std::array<char*, 4> arguments{program.data(), flags.data(), path.data(), nullptr};
  const std::array<char*, 1> no_environment{nullptr};  // keeps its messages in English
  pid_t child = 0;
  const int error = posix_spawnp(&child, program.c_str(), &actions, nullptr, arguments.data(),
                                 no_environment.data());
  posix_spawn_file_actions_destroy(&actions);
  close(ends[1]);
  std::string complaint = read_to_end(ends[0]);
  close(ends[0]);
  if (error != 0) return fail_errno(error, "cannot run fusermount3; install fuse3");

  int status = 0;
  if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) == child && status == 0) return {};
  if (complaint.ends_with('\n')) complaint.pop_back();
  if (complaint.ends_with("busy")) return busy(path);
  return fail(Errc::kIo, "cannot unmount {}: {}", quote(path), printable(complaint));
}

Status detach(const std::string& path, bool lazy) {
  if (umount2(path.c_str(), UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)) == 0) return {};
  if (errno == EPERM) return run_fusermount(path, lazy);
  if (errno == EBUSY) return busy(path);
  return fail_errno(errno, fmt::format("cannot unmount {}", quote(path)));
}

}  // namespace

Result<MountState> mount_state(const std::string& directory) {
  ASSIGN(const std::optional<fs::MountPoint> mount, fs::find_mount(directory));
  if (!mount) return MountState::kAbsent;
  return probe(mount->path).is_dead ? MountState::kDead : MountState::kAlive;
}

Status unmount(const std::string& directory, bool lazy) {
  ASSIGN(const std::optional<fs::MountPoint> mount, fs::find_mount(directory));
  if (!mount) return fail(Errc::kNotFound, "SAFIUS is not mounted on {}", quote(directory));
  const std::string& path = mount->path;
  const Probe process = probe(path);
  if (process.is_dead) return detach(path, true);
  const ProcessWatch watch(process.pid);

  // Changes that only wait for a server can still be saved, so the mount stays. Any other failure
  // is final, and must not make the mount impossible to remove.
  Status committed = mount->is_read_only || process.is_foreign ? Status() : commit(path);
  if (!committed && committed.error().code == Errc::kUnavailable) {
    if (lazy) TRY(detach(path, true));
    return committed;
  }
  if (Status detached = detach(path, false); !detached) {
    if (lazy && detached.error().code == Errc::kBusy) detached = detach(path, true);
    return committed ? detached : committed;
  }
  if (watch.ends_within(kExitPatience) || !committed) return committed;
  return fail(Errc::kBusy,
              "{} is unmounted and committed, but process {} still runs: it serves another mount "
              "of the same filesystem, or is still freeing space",
              quote(path), process.pid);
}

}  // namespace safius
