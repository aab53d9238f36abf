#include "tools/device/attach.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <cerrno>
#include <filesystem>
#include <fstream>

#include "common/service/capabilities.h"
#include "common/text.h"
#include "tools/device/helper_programs.h"
#include "tools/site/layout.h"
#include "tools/site/processes.h"

namespace safius::tools {
namespace {

constexpr const char* kAttachDirectory = "/run/safius/attached";
constexpr const char* kLinkDirectory = "/run/safius/volumes";
constexpr std::string_view kDevicePrefix = "/dev/nbd";
constexpr const char* kDeviceConnections = "4";
// The kernel drops a connection whose request takes longer, and requests wait while a server is
// away. With several connections there is no "never", so this is 20 days.
constexpr const char* kRequestTimeoutSeconds = "1728000";
constexpr Duration kNbdkitPatience = std::chrono::minutes(2);

bool is_present(const std::string& path) { return access(path.c_str(), F_OK) == 0; }

struct NbdDevice {
  std::string path;

  std::string name() const { return std::filesystem::path(path).filename(); }
  bool exists() const { return is_present("/sys/block/" + name()); }
  bool is_connected() const { return is_present(fmt::format("/sys/block/{}/pid", name())); }
  std::string socket() const { return fmt::format("{}/{}.sock", kAttachDirectory, name()); }
  std::string pid_file() const { return fmt::format("{}/{}.pid", kAttachDirectory, name()); }
};

Status require_device_privilege() {
  if (has_capability(CAP_SYS_ADMIN)) return {};
  return fail(Errc::kDenied,
              "only root (CAP_SYS_ADMIN) may attach or detach a /dev/nbd; run this with sudo, or "
              "serve the volume on a socket with 'nbdkit safius'");
}

// Held while a device is chosen and connected. Only root may enter the directory, since the sockets
// there give plaintext.
Result<Descriptor> lock_devices() {
  for (const char* directory : {"/run/safius", kLinkDirectory, kAttachDirectory}) {
    const mode_t mode = directory == std::string_view(kAttachDirectory) ? 0700 : 0755;
    if (mkdir(directory, mode) != 0 && errno != EEXIST) {
      return fail_errno(errno, "cannot make " + quote(directory));
    }
  }
  Descriptor lock(open(kAttachDirectory, O_RDONLY | O_CLOEXEC));
  if (lock.valid() && TEMP_FAILURE_RETRY(flock(lock.get(), LOCK_EX)) == 0) return lock;
  return fail_errno(errno, "cannot lock " + quote(kAttachDirectory));
}

Result<NbdDevice> choose_device(const std::string& wanted) {
  if (!wanted.empty()) {
    NbdDevice device{wanted};
    if (!device.exists()) {
      return fail(Errc::kNotFound, "there is no {}; leave the device out to get a free one",
                  wanted);
    }
    if (!device.is_connected()) return device;
    return fail(Errc::kBusy, "{} is in use; leave the device out to get a free one", wanted);
  }
  for (unsigned number = 0;; ++number) {
    NbdDevice device{fmt::format("{}{}", kDevicePrefix, number)};
    if (!device.exists()) {
      return fail(Errc::kBusy,
                  "all {} NBD devices are in use; detach one, or load the nbd module with a larger "
                  "nbds_max",
                  number);
    }
    if (!device.is_connected()) return device;
  }
}

// Ends the nbdkit of a device that is not connected, and removes what it leaves behind.
Status release_device(const NbdDevice& device) {
  if (const Descriptor server = find_nbdkit(device.pid_file()); server.valid()) {
    if (!stop_nbdkit(server, kNbdkitPatience)) {
      return fail(Errc::kBusy, "the nbdkit of {} does not stop; wait, or kill the process in {}",
                  device.path, device.pid_file());
    }
  }
  std::error_code error;
  std::filesystem::directory_iterator link(kLinkDirectory, error);
  for (; !error && link != std::filesystem::directory_iterator(); link.increment(error)) {
    if (std::filesystem::read_symlink(*link, error) == device.path) unlink(link->path().c_str());
  }
  unlink(device.socket().c_str());
  unlink(device.pid_file().c_str());
  return {};
}

Status run_nbd_client(std::vector<std::string> arguments) {
  ASSIGN(const std::string program, find_program("nbd-client", "nbd-client"));
  return run_to_end({program, std::move(arguments)}, -1);
}

Result<pid_t> serve_and_connect(const ExportRequest& request, const NbdDevice& device,
                                std::string_view input) {
  ASSIGN(const std::string nbdkit, find_program("nbdkit", "nbdkit"));
  CommandLine server{nbdkit, request.nbdkit_arguments(device.socket()), input};
  server.arguments.insert(server.arguments.begin(), {"--pidfile", device.pid_file()});
  // nbdkit goes into the background once it has opened the volume and listens.
  if (const Status started = run_to_end(server, -1); !started) {
    return fail(started.error(), "cannot serve volume " + quote(request.volume));
  }
  const Status connected = run_nbd_client(
      {"-unix", device.socket(), device.path, "-name", request.volume, "-connections",
       kDeviceConnections, "-block-size", "512", "-timeout", kRequestTimeoutSeconds});
  // The file is there by now, unless nbd-client gave up before nbdkit had answered it.
  pid_t pid = 0;
  Poller poller(std::chrono::seconds(10));
  while (!(std::ifstream(device.pid_file()) >> pid) && poller.pause()) continue;
  if (!connected) return fail(connected.error(), "nbd-client cannot connect " + device.path);
  return pid;
}

std::string link_for(const ExportRequest& request, Linking linking) {
  constexpr std::string_view kSnapshotKey = "snapshot=";
  std::string suffix;
  for (const std::string& setting : request.settings) {
    if (linking == Linking::kIfFree && setting.starts_with(kSnapshotKey)) {
      suffix = "@" + setting.substr(kSnapshotKey.size());
    }
  }
  return fmt::format("{}/{}{}", kLinkDirectory, request.volume, suffix);
}

Failure not_attached(const std::string& path) {
  return fail(Errc::kNotFound, "no volume is attached as {}; 'ls -l {}' lists those that are",
              quote(path), kLinkDirectory);
}

// kBusy leaves the device as it was.
Status flush_device(const NbdDevice& device, bool force) {
  if (force) sync();
  const Descriptor opened(open(device.path.c_str(), O_RDONLY | O_CLOEXEC | (force ? 0 : O_EXCL)));
  if (!opened.valid() && errno == EBUSY) {
    return fail(Errc::kBusy, "{0} is in use; unmount what 'lsblk {0}' shows, or add --force",
                device.path);
  }
  if (opened.valid() && fsync(opened.get()) == 0) return {};
  return fail(Errc::kIo, "the latest writes to {} may not have been committed: {}", device.path,
              std::generic_category().message(errno));
}

}  // namespace

Status check_device_path(std::string_view path) {
  if (path.starts_with(kDevicePrefix) && path.size() > kDevicePrefix.size() &&
      path.find_first_not_of("0123456789", kDevicePrefix.size()) == std::string_view::npos) {
    return {};
  }
  return fail(Errc::kInvalid, "{} is not an NBD device; name one such as /dev/nbd0", quote(path));
}

Status prepare_to_attach() {
  TRY(require_device_privilege());
  const auto has_driver = [] { return is_present("/sys/module/nbd"); };
  if (const auto modprobe = find_program("modprobe", "kmod"); modprobe && !has_driver()) {
    (void)run_to_end({*modprobe, {"nbd"}}, -1);
  }
  if (!has_driver()) {
    return fail(Errc::kUnsupported,
                "the kernel's nbd module is not loaded; run 'modprobe nbd' (on the host, if this "
                "is a container), or boot a kernel that has it");
  }
  TRY(find_program("nbdkit", "nbdkit"));
  TRY(find_program("nbd-client", "nbd-client"));
  return {};
}

Result<Attachment> attach(ExportRequest request, const std::string& device,
                          std::string_view passphrase, Linking linking) {
  ASSIGN(const Descriptor lock, lock_devices());
  const std::string link = link_for(request, linking);
  std::error_code absent;
  const NbdDevice linked{std::filesystem::read_symlink(link, absent)};
  const bool is_link_taken = linked.is_connected();
  if (is_link_taken && linking == Linking::kRequired) {
    return fail(Errc::kBusy, "{} already leads to {}; detach that first", link, linked.path);
  }
  ASSIGN(const NbdDevice chosen, choose_device(device));
  TRY(release_device(chosen));
  const std::string input = passphrase.empty() ? "" : fmt::format("{}\n", passphrase);
  request.passphrase_file = passphrase.empty() ? "" : "/dev/stdin";
  const Result<pid_t> server = serve_and_connect(request, chosen, input);
  if (!server) {
    (void)release_device(chosen);
    return Failure(server.error());
  }
  if (!is_link_taken) {
    unlink(link.c_str());
    std::filesystem::create_symlink(chosen.path, link, absent);
  }
  return Attachment{chosen.path, *server};
}

Status detach(const std::string& path, bool force) {
  ASSIGN(const std::string resolved, resolve_path(path));
  if (resolved.starts_with(kLinkDirectory)) return not_attached(path);
  TRY(check_device_path(resolved));
  TRY(require_device_privilege());
  const NbdDevice device{resolved};
  if (!is_present(device.pid_file())) return not_attached(path);
  // Without the lock, since this waits for as long as a server is away.
  Status flushed = device.is_connected() ? flush_device(device, force) : Status();
  if (!flushed && flushed.error().code == Errc::kBusy) return flushed;

  ASSIGN(const Descriptor lock, lock_devices());
  if (device.is_connected()) {
    const Status ended = run_nbd_client({"-d", device.path});
    if (!ended) return fail(ended.error(), "nbd-client cannot disconnect " + device.path);
    // The kernel frees the device when udev has closed it. One that is mounted stays taken.
    Poller poller(std::chrono::seconds(force ? 0 : 5));
    while (device.is_connected() && poller.pause()) continue;
  }
  TRY(release_device(device));
  return flushed;
}

}  // namespace safius::tools
