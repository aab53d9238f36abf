#pragma once

#include <string>
#include <vector>

#include "tools/site/layout.h"

// Starting and stopping a whole site on one machine. Calls on one site, from any process, take
// turns. Each may be killed at any point and run again.
namespace safius::tools {

inline constexpr Duration kDefaultTimeout = std::chrono::minutes(2);

struct UpRequest {
  std::string storage;          // as the user gave it; empty for the default or the remembered one
  std::string passphrase_file;  // a new site's key is put under it
  bool mount = true;
  Duration timeout = kDefaultTimeout;  // for each wait on another process
};

struct UpReport {
  bool created = false;
  std::vector<std::string> started;  // the names of the processes that were not running
  bool mounted = false;
};

// After a failure, what did start still runs.
Result<UpReport> bring_up(const SiteLayout& site, const UpRequest& request);

// Also ends the nbdkit whose pid file is run/nbdkit.pid. If that or the mount stays, so do the
// servers. It works without the key or its passphrase.
Status bring_down(const SiteLayout& site, Duration timeout, const std::string& passphrase_file);

}  // namespace safius::tools
