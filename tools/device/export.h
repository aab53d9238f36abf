#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "common/metrics/exporter.h"
#include "common/result.h"

// Running nbdkit for one volume on a Unix socket.
namespace safius::tools {

struct ExportRequest {
  std::string profile;  // absolute
  std::string volume;
  std::string acting_user;
  std::string passphrase_file;
  metrics::ListenSetting metrics_listen;
  std::vector<std::string> settings;  // the plugin's, as key=value

  // Takes a list with commas: `ro`, `rw`, `snapshot=` and a fileserver's settings, or else
  // kInvalid.
  Status add_options(std::string_view list);
  // All of nbdkit's arguments from the socket on.
  std::vector<std::string> nbdkit_arguments(const std::string& socket) const;
};

// Replaces this process with nbdkit, so it returns only an error. A socket that nobody listens on
// is replaced. SIGTERM then disconnects the clients, and commits.
Status become_export(const ExportRequest& request, const std::string& socket);

}  // namespace safius::tools
