#pragma once

#include <string>
#include <string_view>

#include "common/result.h"
#include "nbd_volmgr/profile.h"

namespace safius::tools {

inline constexpr std::string_view kStoraged = "storaged";
inline constexpr std::string_view kLhashd = "lhashd";
inline constexpr std::string_view kFileserver = "fs";
inline constexpr std::string_view kNbdkit = "nbdkit";

// Where a site on one machine keeps its files. `process` and `server` are among the names above.
struct SiteLayout {
  std::string root;  // absolute, with no symbolic link

  // The directory need not exist.
  static Result<SiteLayout> at(const std::string& directory);

  std::string mount_point() const { return root + "/mnt"; }
  std::string profile() const { return root + "/client"; }
  std::string run() const { return root + "/run"; }
  std::string home(std::string_view server) const { return fmt::format("{}/{}", root, server); }
  std::string config(std::string_view server) const {
    return fmt::format("{0}/{1}/{1}.conf", root, server);
  }
  std::string pid_file(std::string_view process) const {
    return fmt::format("{}/{}.pid", run(), process);
  }
  std::string log_file(std::string_view process) const {
    return fmt::format("{}/{}.log", run(), process);
  }
};

// Absolute, with links resolved as far as the path exists, and no slash at the end.
Result<std::string> resolve_path(const std::string& path);

// The profile that a user names, as an absolute directory. kInvalid if it is a site.
Result<std::string> locate_profile(const std::string& directory);
// open_profile() for a directory as a user names it.
Result<Profile> load_profile(const std::string& directory, const std::string& passphrase_file = "");

}  // namespace safius::tools
