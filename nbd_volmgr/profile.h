#pragma once

#include <chrono>
#include <cstdint>
#include <string>

#include "common/limits.h"
#include "common/options.h"
#include "common/wire/secure.h"

namespace safius {

// How one fileserver runs. The keys are the same in profile.conf, in mount options and in plugin
// parameters.
struct Settings {
  uint64_t cache_bytes = 256 * kMiB;                   // cache-size
  Duration commit_interval = std::chrono::seconds(1);  // commit-interval
  Duration lock_idle_time = std::chrono::seconds(30);  // lock-idle-time
  bool synchronous_signing = false;                    // signing = async | sync

  // kNotFound if `key` is no setting; kInvalid for a bad value.
  Status set(std::string_view key, std::string_view value);
};

// A client's directory: profile.conf, the user's key in user.key, and the local logs in logs/.
struct Profile {
  std::string directory;  // absolute
  Credentials credentials;
  Peer storaged;
  Peer lhashd;
  Settings settings;
  // A host's profile has host.key in place of user.key. It acts for nobody by itself; see
  // people/delegate.h.
  bool is_host = false;
  std::string logs_name = "logs";  // a delegate has a directory of its own
  // If set, a fileserver reads this snapshot in place of the live site, and cannot write.
  std::string snapshot;

  static Result<Profile> load(Disk& disk, const std::string& directory);

  static std::string config_path(const std::string& directory) {
    return directory + "/profile.conf";
  }
  static std::string key_path(const std::string& directory) { return directory + "/user.key"; }
  std::string logs_path() const { return directory + "/" + logs_name; }
};

}  // namespace safius
