#include "fs/mount_options.h"

#include <algorithm>
#include <array>

#include "common/text.h"

namespace safius::fs {
namespace {

struct Flag {
  std::string_view name;
  bool MountFlags::*member;
  bool value;
};

constexpr std::array<Flag, 9> kFlags{{
    {"ro", &MountFlags::read_only, true},
    {"rw", &MountFlags::read_only, false},
    {"suid", &MountFlags::suid, true},
    {"nosuid", &MountFlags::suid, false},
    {"dev", &MountFlags::dev, true},
    {"nodev", &MountFlags::dev, false},
    {"exec", &MountFlags::exec, true},
    {"noexec", &MountFlags::exec, false},
    {"allow_other", &MountFlags::allow_other, true},
}};

// For mount(8) and systemd, or what every mount does anyway.
bool is_ignored(std::string_view option) {
  constexpr std::array kNames{
      "",        "defaults",   "auto",     "noauto", "nofail",     "_netdev",
      "user",    "nouser",     "users",    "owner",  "group",      "async",
      "noatime", "nodiratime", "relatime", "acl",    "user_xattr", "default_permissions"};
  constexpr std::array kPrefixes{"x-", "X-", "comment=", "user="};
  return std::find(kNames.begin(), kNames.end(), option) != kNames.end() ||
         std::any_of(kPrefixes.begin(), kPrefixes.end(),
                     [option](const char* prefix) { return option.starts_with(prefix); });
}

Status apply(std::string_view option, MountFlags& flags, Settings& settings) {
  if (is_ignored(option)) return {};
  for (const Flag& flag : kFlags) {
    if (flag.name != option) continue;
    flags.*flag.member = flag.value;
    return {};
  }
  if (const size_t equals = option.find('='); equals != std::string_view::npos) {
    Status set = settings.set(option.substr(0, equals), option.substr(equals + 1));
    if (set || set.error().code != Errc::kNotFound) return set;
  }
  return fail(Errc::kInvalid,
              "unknown mount option {}; use ro, suid, dev, noexec, allow_other, or a setting such "
              "as cache-size=512M",
              quote(option));
}

}  // namespace

Result<MountFlags> parse_mount_options(std::string_view options, Settings& settings) {
  MountFlags flags;
  while (!options.empty()) {
    const std::string_view option = options.substr(0, options.find(','));
    TRY(apply(option, flags, settings));
    options.remove_prefix(std::min(option.size() + 1, options.size()));
  }
  return flags;
}

}  // namespace safius::fs
