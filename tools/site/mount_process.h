#pragma once

#include <span>
#include <string>

#include "common/metrics/exporter.h"
#include "fs/mount.h"

// The process that serves a mount.
namespace safius::tools {

struct MountJob {
  MountRequest request;
  bool foreground = false;
  std::string acting_user;  // for a host's profile; without one the mount is shared
  std::string pid_file;     // absolute; empty for none
  std::string log_file;     // absolute; empty for the default
  std::string log_level = "info";
  std::string passphrase_file;
  metrics::ListenSetting metrics_listen;

  // Sets the directory and the options. Since fstab has no other way to give them, the lists may
  // also hold share=, snapshot=, passphrase-file=, pid-file=, log-file=, log-level= and
  // metrics-listen=.
  Status set_target(const std::string& directory, std::span<const std::string> option_lists);
};

// An absolute path with no links. Safe where a dead or stalled mount lies at `directory`.
Result<std::string> locate_mount_point(const std::string& directory);

// In the foreground, returns when the mount has ended. Otherwise it forks, so no thread may run
// yet. Then the parent returns when the mount answers, and the child when it has ended. A child
// that fails to start returns its error with the caller's standard error still open, and the
// parent exits with the child's status.
Status run_mount_job(Profile profile, const MountJob& job);

}  // namespace safius::tools
