#pragma once

#include <string>

#include "common/log.h"
#include "common/metrics/exporter.h"
#include "common/options.h"
#include "common/os/disk.h"
#include "lhashd/config.h"
#include "lhashd/group/settings.h"

namespace safius::lhashd {

// What lhashd's configuration file and its options of the same names set.
struct ServerSettings {
  // This object must outlive the parse calls.
  void bind(Options& options);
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
  GroupSettings group;
  std::string pid_file;
  std::string log_file;
  log::Level log_level = log::Level::kInfo;
  metrics::ListenSetting metrics_listen;
};

}  // namespace safius::lhashd
