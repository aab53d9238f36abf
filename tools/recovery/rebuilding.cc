#include "tools/recovery/rebuilding.h"

#include <sys/stat.h>
#include <unistd.h>

#include "common/os/path.h"
#include "common/os/process.h"
#include "common/service/config_file.h"
#include "common/text.h"
#include "lhashd/settings.h"
#include "nbd_volmgr/profile_directory.h"
#include "nbd_volmgr/seen.h"
#include "tools/site/creation.h"
#include "tools/site/servers.h"

namespace safius::tools {
namespace {

constexpr Duration kStoragedStartTimeout = std::chrono::minutes(10);

Status add_seen_file(const std::string& profile, const SiteId& site,
                     lhashd::RecoveryRequest& request) {
  ASSIGN(const ProfileConfig config, ProfileConfig::read(system_disk(), profile));
  if (config.details.site != site) {
    return fail(Errc::kInvalid, "{} is a profile of another site", quote(profile));
  }
  const std::string path = Seen::path_in(profile);
  if (system_disk().exists(path)) request.seen_files.push_back(path);
  return {};
}

// lhashd could not open a state that root had made for it.
Status check_runs_as_owner(const std::string& state_dir) {
  const std::string home = parent_directory(state_dir);
  struct stat about = {};
  if (geteuid() != 0 || stat(home.c_str(), &about) != 0 || about.st_uid == 0) return {};
  return fail(Errc::kDenied, "{} belongs to uid {}; run this as that user", quote(home),
              about.st_uid);
}

}  // namespace

Result<recovery::Recovery> rebuild_lhashd(const std::string& config_file,
                                          const std::string& profile,
                                          lhashd::RecoveryRequest request) {
  Disk& disk = system_disk();
  lhashd::ServerSettings settings;
  Options options;
  settings.bind(options);
  TRY(read_config_file(options, config_file));
  TRY(options.require({"site", "key-file", "state-dir", "storaged", "storaged-key"}));
  ASSIGN(const lhashd::Config config, settings.load_config(disk));
  TRY(check_runs_as_owner(config.state_dir));
  if (!profile.empty()) TRY(add_seen_file(profile, config.site, request));

  ASSIGN(const std::string located, resolve_path(config_file));
  const SiteLayout site{parent_directory(parent_directory(located))};
  Descriptor site_lock;
  if (located == site.config(kLhashd) && inspect_site(site) == SiteState::kComplete) {
    ASSIGN(site_lock, lock_site(site));
    TRY(add_seen_file(site.profile(), config.site, request));
    TRY(start_storaged(site, {"storaged", config.storaged, config.storaged_key},
                       kStoragedStartTimeout));
  }
  ASSIGN(const auto key_lock, disk.open(settings.key_file, OpenMode::kRead));
  if (const Status locked = key_lock->try_lock(); !locked) {
    return fail(locked.error(), "another recovery is running");
  }
  // The directory of a pid file may last only as long as its service runs.
  const bool has_pid_file = !settings.pid_file.empty() && disk.exists(settings.pid_file);
  const auto pid_file = has_pid_file ? hold_pid_file(settings.pid_file) : nullptr;
  if (!pid_file) return fail(pid_file.error(), "stop lhashd first");
  return lhashd::recover(system_env(), config, request);
}

}  // namespace safius::tools
