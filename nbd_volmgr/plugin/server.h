#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "common/metrics/exporter.h"
#include "nbd_volmgr/plugin/exports.h"

namespace safius {

// One NBD server's configuration and life cycle, in nbdkit's order. The calls up to start() come
// from one thread; after that, open(), close() and export_names() may come from many.
class NbdServer {
 public:
  // kInvalid for an unknown parameter or a bad value.
  Status configure(std::string_view key, std::string_view value);
  Status finish_configuration();
  // Finds what would keep the server from working, while errors still reach the user, and leaves
  // no thread behind, since nbdkit forks next.
  Status check();
  Status start();
  // Commits and signs off, or gives up after a while if a server is away.
  Status stop();

  struct Connection {
    std::string volume;
    Export* shared = nullptr;
    bool writable = false;
  };
  Result<Connection> open(std::string_view export_name, bool read_only);
  void close(const Connection& connection);

  // Empty if the export name selects the volume.
  const std::string& fixed_volume() const { return volume_; }
  Result<std::vector<std::string>> export_names();

 private:
  Result<std::unique_ptr<VolumeManager>> start_manager() const;
  bool expects_writes() const;

  std::string profile_directory_;
  std::string passphrase_file_;
  std::string volume_;
  std::string snapshot_;
  std::string acting_user_;
  bool read_only_ = false;
  bool hangs_up_ = false;
  std::vector<std::pair<std::string, std::string>> settings_;
  metrics::ListenSetting metrics_listen_;
  std::unique_ptr<metrics::Exporter> exporter_;
  std::optional<Profile> profile_;
  std::unique_ptr<VolumeManager> manager_;
  std::unique_ptr<Exports> exports_;
};

}  // namespace safius
