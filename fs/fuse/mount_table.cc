#include "fs/fuse/mount_table.h"

#include <fcntl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <charconv>
#include <filesystem>
#include <fstream>
#include <sstream>

#include "common/text.h"
#include "fs/fuse/control.h"

namespace safius::fs {
namespace {

// As the kernel writes a path in mountinfo.
std::string escaped(std::string_view path) {
  std::string out;
  for (const char byte : path) {
    if (std::string_view(" \t\n\\").find(byte) == std::string_view::npos) {
      out.push_back(byte);
    } else {
      out += fmt::format("\\{:03o}", static_cast<int>(byte));
    }
  }
  return out;
}

std::string unescaped(std::string_view text) {
  std::string out;
  while (!text.empty()) {
    unsigned byte = static_cast<uint8_t>(text.front());
    const bool is_escape = byte == '\\' && text.size() >= 4;
    if (is_escape) std::from_chars(text.data() + 1, text.data() + 4, byte, 8);
    out.push_back(static_cast<char>(byte));
    text.remove_prefix(is_escape ? 4 : 1);
  }
  return out;
}

// Empty if it does not exist. Unlike realpath(3), this never asks for the directory's attributes.
Result<std::string> resolve(const std::string& directory) {
  const int descriptor = open(directory.c_str(), O_PATH | O_CLOEXEC);
  if (descriptor < 0 && (errno == ENOENT || errno == ENOTDIR)) return "";
  if (descriptor < 0) return fail_errno(errno, fmt::format("cannot find {}", quote(directory)));
  std::error_code error;
  std::string path =
      std::filesystem::read_symlink(fmt::format("/proc/self/fd/{}", descriptor), error);
  close(descriptor);
  if (error) return fail_errno(error.value(), "cannot read /proc/self/fd");
  return path;
}

}  // namespace

Result<std::optional<MountPoint>> find_mount(std::string directory) {
  // Resolving a last "." would need permission to search the directory.
  while (directory.size() > 1 && (directory.ends_with('/') || directory.ends_with("/."))) {
    directory.pop_back();
  }
  ASSIGN(const std::string path, resolve(directory));
  if (path.empty()) return std::nullopt;
  std::ifstream table("/proc/self/mountinfo");
  if (!table) return fail(Errc::kIo, "cannot read /proc/self/mountinfo; mount /proc");

  const std::string wanted = escaped(path);
  const std::string our_type = fmt::format(" - {} ", kMountType);
  std::optional<MountPoint> uppermost;
  for (std::string line; std::getline(table, line);) {
    std::string skipped;
    std::string device;
    std::string point;
    std::string flags;
    std::istringstream(line) >> skipped >> skipped >> device >> skipped >> point >> flags;
    if (point != wanted) continue;
    uppermost.reset();
    if (line.find(our_type) == std::string::npos) continue;
    MountPoint& found =
        uppermost.emplace(MountPoint{path, device, flags.starts_with("ro"), UINT32_MAX});
    // The last field has the kernel's own options.
    constexpr std::string_view kOwner = "user_id=";
    if (const size_t at = line.find(kOwner, line.rfind(' ')); at != std::string::npos) {
      std::from_chars(line.data() + at + kOwner.size(), line.data() + line.size(), found.owner);
    }
  }
  return uppermost;
}

Result<std::optional<std::string>> source_of_mount(dev_t device) {
  std::ifstream table("/proc/self/mountinfo");
  if (!table) return fail(Errc::kIo, "cannot read /proc/self/mountinfo; mount /proc");
  const std::string wanted = fmt::format("{}:{}", major(device), minor(device));
  const std::string our_type = fmt::format(" - {} ", kMountType);
  for (std::string line; std::getline(table, line);) {
    std::string field;
    std::istringstream(line) >> field >> field >> field;
    const size_t type = line.find(our_type);
    if (field != wanted || type == std::string::npos) continue;
    std::istringstream(line.substr(type + our_type.size())) >> field;
    return unescaped(field);
  }
  return std::nullopt;
}

}  // namespace safius::fs
