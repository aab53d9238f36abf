#pragma once

#include <string>

#include "common/options.h"
#include "common/os/disk.h"
#include "lhashd/config.h"

namespace safius::lhashd {

// What lhashd's configuration file and its options of the same names set.
struct ServerSettings {
  // This object must outlive the parse calls.
  void bind(Options& options);
  // Reads the file, unless `path` is empty, and checks the values that are given.
  Status read(Disk& disk, Options& options, const std::string& path) const;
  Result<Config> load_config(Disk& disk) const;

  SiteId site;
  std::string key_file;
  std::string state_dir;
  std::vector<Endpoint> listen;
  std::vector<Endpoint> storaged;
  PublicKey storaged_key;
  Duration lease = kDefaultLease;
  Duration recall_timeout{};
  Duration prune_interval = kDefaultPruneInterval;
  Duration checkpoint_interval = kDefaultCheckpointInterval;
  Duration audit_interval{};
  uint64_t audit_sample = 0;
  std::string pid_file;
  std::string log_file;
  std::string log_level = "info";
};

}  // namespace safius::lhashd
