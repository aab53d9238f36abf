#pragma once

#include <string>
#include <vector>

#include "common/limits.h"
#include "common/options.h"

namespace safius::lhashd {

// What makes a lhashd the member of a group.
struct GroupSettings {
  std::vector<std::string> etcd;  // URLs; none for a single lhashd
  std::string ca_file;
  std::string certificate_file;
  std::string key_file;
  std::vector<Endpoint> advertised;
  Duration takeover_time = std::chrono::seconds(4);
  uint64_t most_log_bytes = 256 * kMiB;
  std::string address;  // where the other members reach this one, which is also its name

  bool is_set() const { return !etcd.empty(); }
  // This object must outlive the parse calls.
  void bind(Options& options);
  // Checks the settings together, and works out `address`.
  Status complete(const std::vector<Endpoint>& listen);
};

}  // namespace safius::lhashd
