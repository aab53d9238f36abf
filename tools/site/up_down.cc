#include "tools/site/up_down.h"

#include <filesystem>

#include "common/log.h"
#include "common/text.h"
#include "fs/mount.h"
#include "nbd_volmgr/people/own_key.h"
#include "tools/site/creation.h"
#include "tools/site/maintenance.h"
#include "tools/site/processes.h"
#include "tools/site/servers.h"
#include "tools/site/storage.h"

namespace safius::tools {
namespace {

// Unlike Disk's, these follow the umask: other users must be able to reach the mount.
Status make_open_directory(const std::string& path) {
  std::error_code error;
  const bool made = std::filesystem::create_directories(path, error);
  if (error) return fail_errno(error.value(), "cannot make the directory " + quote(path));
  return made ? system_disk().sync_directory(std::filesystem::path(path).parent_path()) : Status();
}

Status create_and_check_root(VolumeManager& manager) {
  TRY(create_main_share(manager));
  ASSIGN(const Filegroup main, manager.find_filegroup(std::string(kMainShare)));
  const auto root = manager.peek(main.top);
  return root ? Status() : fail(root.error(), "cannot read the root directory");
}

Status ensure_main_share(const Profile& profile) {
  Status made = with_fileserver(profile, "safius up", create_and_check_root);
  if (made) return {};
  // What is intact can still be read, and a full disk can be emptied only through the mount.
  for (const Errc code : {Errc::kCorrupt, Errc::kRolledBack, Errc::kReadOnly, Errc::kNoSpace}) {
    if (made.error().code != code) continue;
    log::warning("{}", made.error().message);
    return {};
  }
  return made;
}

Failure mount_lingers(const SiteLayout& site) {
  return fail(Errc::kBusy,
              "the process of an earlier mount still runs, perhaps as files there are open; close "
              "them, or see {}",
              quote(site.log_file(kFileserver)));
}

// Returns whether it had to mount.
Result<bool> ensure_mounted(const SiteLayout& site, const Descriptor& lock, Duration timeout,
                            std::string_view passphrase) {
  const std::string directory = site.mount_point();
  for (Poller poller(timeout);;) {
    ASSIGN(const MountState state, mount_state(directory));
    if (state == MountState::kAlive) return false;
    if (state == MountState::kDead) TRY(unmount(directory));
    ASSIGN(const bool running, is_running(site.pid_file(kFileserver)));
    if (state == MountState::kAbsent && !running) break;
    if (!poller.pause()) return mount_lingers(site);
  }
  TRY(make_open_directory(directory));
  const Status mounted = run_to_end(
      {"safius",
       {"mount", "-p", site.profile(), "--pid-file", site.pid_file(kFileserver), "--log-file",
        site.log_file(kFileserver), "--passphrase-file", "/dev/stdin", directory},
       passphrase},
      lock.get());
  if (!mounted) return fail(mounted.error(), "the servers run, but the mount did not start");
  return true;
}

Status revive_servers(const SiteLayout& site, Duration timeout,
                      const std::string& passphrase_file) {
  ASSIGN(const ProfileConfig config, ProfileConfig::read(system_disk(), site.profile()));
  PassphraseSource passphrase(passphrase_file);
  passphrase.never_ask();
  const Result<KeyFile> key = config.read_key(system_disk(), passphrase);
  if (!key || key->seeds.size() > 1)
    return start_servers_without_key(site, config.details, timeout).map([](auto&&) {});
  TRY(start_servers(site, config.with(Identity(key->seeds.front())), timeout));
  return {};
}

// Only lhashd can say which key of a half-replaced one works.
Result<Profile> open_with_servers(const SiteLayout& site, PassphraseSource& passphrase,
                                  Duration timeout, std::vector<std::string>& started) {
  ASSIGN(const ProfileConfig config, ProfileConfig::read(system_disk(), site.profile()));
  ASSIGN(const KeyFile key, config.read_key(system_disk(), passphrase));
  Profile profile = config.with(Identity(key.seeds.front()));
  if (key.seeds.size() > 1) {
    ASSIGN(started, start_servers_without_key(site, config.details, timeout));
    ASSIGN(profile, open_profile(system_env(), site.profile(), passphrase));
  }
  ASSIGN(const std::vector<std::string> more, start_servers(site, profile, timeout));
  started.insert(started.end(), more.begin(), more.end());
  return profile;
}

// The mount's process commits as it ends, also after a plain or lazy umount.
Status wait_for_mount_process(const SiteLayout& site, Duration timeout) {
  for (Poller poller(timeout);;) {
    ASSIGN(const bool running, is_running(site.pid_file(kFileserver)));
    if (!running) return {};
    if (!poller.pause()) return mount_lingers(site);
  }
}

}  // namespace

Result<UpReport> bring_up(const SiteLayout& site, const UpRequest& request) {
  ASSIGN(const std::string storage, parse_storage(site, request.storage));
  TRY(make_open_directory(site.root));
  ASSIGN(const Descriptor lock, lock_site(site));
  ASSIGN(const SiteState state, inspect_site(site));
  UpReport report{.created = state != SiteState::kComplete};
  PassphraseSource passphrase(request.passphrase_file);
  if (report.created) {
    std::string_view chosen;
    if (!request.passphrase_file.empty()) {
      ASSIGN(chosen, passphrase.get(Profile::key_path(site.profile())));
    }
    TRY(create_site(site, storage, chosen, lock));
  }
  TRY(confirm_storage(site, storage));

  ASSIGN(const Profile profile,
         open_with_servers(site, passphrase, request.timeout, report.started));
  TRY(ensure_main_share(profile));
  if (request.mount) {
    ASSIGN(const bool started, ensure_mounted(site, lock, request.timeout, passphrase.known()));
    if (started) report.started.emplace_back(kFileserver);
  }
  ASSIGN(const MountState mount, mount_state(site.mount_point()));
  if (mount == MountState::kDead) TRY(unmount(site.mount_point()));
  report.mounted = mount == MountState::kAlive;
  return report;
}

Status bring_down(const SiteLayout& site, Duration timeout, const std::string& passphrase_file) {
  ASSIGN(const Descriptor lock, lock_site(site));
  ASSIGN(const SiteState state, inspect_site(site));
  if (state != SiteState::kComplete) return {};

  ASSIGN(const MountState before, mount_state(site.mount_point()));
  ASSIGN(const bool fileserver_runs, is_running(site.pid_file(kFileserver)));
  const bool mount_runs = before == MountState::kAlive || fileserver_runs;
  const Descriptor nbdkit = find_nbdkit(site.pid_file(kNbdkit));
  if (mount_runs || nbdkit.valid()) {
    if (const Status revived = revive_servers(site, timeout, passphrase_file); !revived) {
      return fail(revived.error(), fmt::format("{} cannot commit without its servers, so it stays",
                                               mount_runs ? "the mount" : "nbdkit"));
    }
  }
  Status unmounted = before == MountState::kAbsent ? Status() : unmount(site.mount_point());
  ASSIGN(const MountState after, mount_state(site.mount_point()));
  if (!unmounted && after == MountState::kAlive)
    return fail(unmounted.error(), "the site stays up");
  TRY(wait_for_mount_process(site, timeout));
  if (nbdkit.valid()) TRY(stop_nbdkit(nbdkit, timeout));
  TRY(stop_servers(site, timeout));
  return unmounted;
}

}  // namespace safius::tools
