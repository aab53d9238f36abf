#include "fs/fuse/thread_status.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include <charconv>
#include <csignal>
#include <fstream>
#include <sstream>

namespace safius::fs {
namespace {

constexpr uint64_t bit_of(int signal) { return uint64_t{1} << (signal - 1); }

constexpr uint64_t kHarmlessByDefault = bit_of(SIGCHLD) | bit_of(SIGCONT) | bit_of(SIGURG) |
                                        bit_of(SIGWINCH) | bit_of(SIGSTOP) | bit_of(SIGTSTP) |
                                        bit_of(SIGTTIN) | bit_of(SIGTTOU);

uint64_t namespace_of(std::string_view directory, std::string_view kind) {
  struct stat status {};
  return stat(fmt::format("{}/ns/{}", directory, kind).c_str(), &status) == 0 ? status.st_ino : 0;
}

}  // namespace

ThreadStatus::ThreadStatus(uint32_t thread) : directory_(fmt::format("/proc/{}", thread)) {
  std::ifstream file(directory_ + "/status");
  std::getline(file, text_, '\0');
}

std::optional<std::string_view> ThreadStatus::field(std::string_view name) const {
  const std::string label = fmt::format("\n{}:\t", name);
  const size_t found = text_.find(label);
  if (found == std::string::npos) return std::nullopt;
  const std::string_view rest = std::string_view(text_).substr(found + label.size());
  return rest.substr(0, rest.find('\n'));
}

uint64_t ThreadStatus::mask(std::string_view name) const {
  const std::string_view hex = field(name).value_or("0");
  uint64_t value = 0;
  std::from_chars(hex.data(), hex.data() + hex.size(), value, 16);
  return value;
}

bool ThreadStatus::has_supplementary_group(uint32_t group) const {
  std::istringstream groups{std::string(field("Groups").value_or(""))};
  for (uint32_t listed = 0; groups >> listed;) {
    if (listed == group) return true;
  }
  return false;
}

bool ThreadStatus::has_capability(int capability) const {
  return (mask("CapEff") >> capability & 1) != 0;
}

bool ThreadStatus::is_in_our_user_namespace() const {
  return namespace_of(directory_, "user") == own_namespace("user");
}

bool ThreadStatus::has_fatal_signal() const {
  if (text_.empty()) return true;
  const uint64_t survived = mask("SigBlk") | mask("SigIgn") | mask("SigCgt") | kHarmlessByDefault;
  return ((mask("SigPnd") | mask("ShdPnd")) & ~survived) != 0;
}

// A process gives up its memory before it closes its files.
bool ThreadStatus::is_exiting() const { return !field("VmSize"); }

uint64_t own_namespace(std::string_view kind) { return namespace_of("/proc/self", kind); }

}  // namespace safius::fs
