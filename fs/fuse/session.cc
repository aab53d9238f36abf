#include "fs/fuse/session.h"

#include <linux/fuse.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/uio.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <memory>
#include <thread>

#include "common/log.h"
#include "common/text.h"
#include "fs/fuse/logins.h"
#include "fs/fuse/mount_table.h"
#include "fs/fuse/operations.h"

namespace safius::fs {
namespace {

// Each request that waits for a lock or a server keeps a thread, so they are made as needed.
constexpr unsigned kMaxThreads = 2 * kMaxRangeLocksPerMount;
constexpr unsigned kMaxIdleThreads = 16;
constexpr unsigned kMaxBackgroundRequests = 64;
constexpr unsigned kReadAheadKiB = 2048;

// Left out: the write-back cache, with which the kernel ignores another fileserver's size and
// mtime; and atomic O_TRUNC and KILLPRIV, without which the kernel clears set-id bits for us.
constexpr unsigned kFeatures = FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_POSIX_LOCKS |
                               FUSE_CAP_FLOCK_LOCKS | FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_DONT_MASK |
                               FUSE_CAP_POSIX_ACL | FUSE_CAP_AUTO_INVAL_DATA |
                               FUSE_CAP_READDIRPLUS | FUSE_CAP_READDIRPLUS_AUTO |
                               FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_CACHE_SYMLINKS;

void negotiate(void* logins, fuse_conn_info* connection) {
  connection->want = connection->capable & kFeatures;
  if (static_cast<Logins*>(logins)->is_shared()) connection->want &= ~FUSE_CAP_CACHE_SYMLINKS;
  // Nobody writes to a snapshot, so advisory locks are left to the kernel.
  if (static_cast<Logins*>(logins)->is_snapshot()) {
    connection->want &= ~(FUSE_CAP_POSIX_LOCKS | FUSE_CAP_FLOCK_LOCKS);
  }
  connection->max_write = kMaxWriteBytes;
  connection->max_background = kMaxBackgroundRequests;
  connection->congestion_threshold = kMaxBackgroundRequests * 3 / 4;
  connection->time_gran = 1;
}

fuse_lowlevel_ops all_operations() {
  fuse_lowlevel_ops operations{};
  operations.init = negotiate;
  add_name_operations(operations);
  add_listing_operations(operations);
  add_attribute_operations(operations);
  add_file_operations(operations);
  add_lock_operations(operations);
  return operations;
}

// libfuse explains a failure only in its log.
thread_local std::string last_library_message;

[[gnu::format(printf, 2, 0)]] void log_for_library(fuse_log_level, const char* format,
                                                   va_list arguments) {
  std::array<char, 512> line{};
  std::vsnprintf(line.data(), line.size(), format, arguments);
  last_library_message = line.data();
  if (last_library_message.ends_with('\n')) last_library_message.pop_back();
  log::warning("{}", last_library_message);
}

std::string kernel_options(const SessionOptions& options) {
  std::string text = "subtype=safius,default_permissions,fsname=";
  for (const char byte : options.source) {
    if (byte == ',' || byte == '\\') text.push_back('\\');
    text.push_back(byte);
  }
  const MountFlags& flags = options.flags;
  if (flags.allow_other || geteuid() == 0) text += ",allow_other";
  text += flags.read_only ? ",ro" : ",rw";
  text += flags.suid ? ",suid" : ",nosuid";
  text += flags.dev ? ",dev" : ",nodev";
  text += flags.exec ? ",exec" : ",noexec";
  return text + ",noatime";
}

using Session = std::unique_ptr<fuse_session, decltype(&fuse_session_destroy)>;

Result<Session> mount_session(Logins& logins, const SessionOptions& options) {
  fuse_set_log_func(log_for_library);
  std::string program = "safius";
  std::string option = "-o" + kernel_options(options);
  std::array<char*, 2> words{program.data(), option.data()};
  fuse_args arguments{static_cast<int>(words.size()), words.data(), 0};
  const fuse_lowlevel_ops operations = all_operations();
  Session session(fuse_session_new(&arguments, &operations, sizeof(operations), &logins),
                  fuse_session_destroy);
  fuse_opt_free_args(&arguments);
  if (session && fuse_session_mount(session.get(), options.directory.c_str()) == 0) return session;
  return fail(Errc::kIo,
              "cannot mount on {}: {}; check that fuse3 is installed, and that this user may write "
              "to /dev/fuse and to the directory",
              quote(options.directory),
              last_library_message.empty() ? "fusermount3 refused" : last_library_message);
}

thread_local bool is_answering_init = false;

// libfuse 3.14 accepts FUSE_CAP_PARALLEL_DIROPS but leaves it out of its reply. The kernel would
// then run one lookup at a time in a directory, and one that waits for a lock would hold up the
// rest.
ssize_t write_to_kernel(int device, iovec* pieces, int count, void*) {
  if (is_answering_init && count == 2 && pieces[1].iov_len >= FUSE_COMPAT_22_INIT_OUT_SIZE) {
    static_cast<fuse_init_out*>(pieces[1].iov_base)->flags |= FUSE_PARALLEL_DIROPS;
  }
  return writev(device, pieces, count);
}

ssize_t read_from_kernel(int device, void* buffer, size_t size, void*) {
  return read(device, buffer, size);
}

// The kernel's first request. Once it is answered the mount works. To ask the mount itself instead
// would leave this process unkillable, were it killed at that moment.
Status answer_init(fuse_session* session) {
  const fuse_custom_io io{.writev = write_to_kernel, .read = read_from_kernel};
  if (const int result = fuse_session_custom_io(session, &io, fuse_session_fd(session));
      result < 0) {
    return fail_errno(-result, "cannot set libfuse up");
  }
  fuse_buf buffer{};
  const int received = fuse_session_receive_buf(session, &buffer);
  is_answering_init = true;
  if (received > 0) fuse_session_process_buf(session, &buffer);
  is_answering_init = false;
  std::free(buffer.mem);
  if (received > 0 && fuse_session_exited(session) == 0) return {};
  return fail(Errc::kIo, "the kernel did not start the mount: {}", last_library_message);
}

// The protocol can only lower the kernel's 128 KiB. This works for root, and is harmless for
// others.
void raise_read_ahead(const std::string& directory) {
  const Result<std::optional<MountPoint>> mount = find_mount(directory);
  if (!mount || !*mount) return;
  std::ofstream(fmt::format("/sys/class/bdi/{}/read_ahead_kb", (*mount)->device)) << kReadAheadKiB;
}

int run_loop(fuse_session* session) {
  fuse_loop_config* config = fuse_loop_cfg_create();
  fuse_loop_cfg_set_max_threads(config, kMaxThreads);
  fuse_loop_cfg_set_idle_threads(config, kMaxIdleThreads);
  const int result = fuse_session_loop_mt(session, config);
  fuse_loop_cfg_destroy(config);
  return result;
}

// libfuse's loop looks at its exit flag only when a signal handler has interrupted it.
void end_loop(fuse_session* session, std::thread& loop, int ended) {
  constexpr int kRetryMs = 20;
  struct sigaction wake {};
  wake.sa_handler = [](int) {};
  sigaction(SIGURG, &wake, nullptr);
  pollfd watched{ended, POLLIN, 0};
  for (int timeout = 0; poll(&watched, 1, timeout) <= 0; timeout = kRetryMs) {
    fuse_session_exit(session);
    pthread_kill(loop.native_handle(), SIGURG);
  }
  loop.join();
}

Status serve_requests(Kernel& kernel, const std::function<void()>& on_ready) {
  const int ended = eventfd(0, EFD_CLOEXEC);
  if (ended < 0) return fail_errno(errno, "cannot make an eventfd");
  int result = 0;
  std::thread loop([&] {
    result = run_loop(kernel.session);
    eventfd_write(ended, 1);
  });
  on_ready();
  kernel.stop.wait_or(ended);
  end_loop(kernel.session, loop, ended);
  close(ended);
  if (result < 0) return fail_errno(-result, "cannot read the kernel's requests");
  return {};
}

}  // namespace

Status run_session(Logins& logins, const SessionOptions& options,
                   const std::function<void()>& on_ready) {
  ASSIGN(const Session session, mount_session(logins, options));
  logins.kernel().session = session.get();
  Status served = answer_init(session.get());
  if (served) {
    raise_read_ahead(options.directory);
    served = serve_requests(logins.kernel(), on_ready);
  }
  logins.leave_kernel();
  fuse_session_unmount(session.get());
  return served;
}

}  // namespace safius::fs
