#include "tools/site/creation.h"

#include <fcntl.h>
#include <sys/file.h>

#include <cerrno>
#include <filesystem>

#include "common/text.h"
#include "nbd_volmgr/profile_directory.h"
#include "tools/site/processes.h"
#include "tools/site/storage.h"

namespace safius::tools {
namespace {

// Made first and removed last. A rename of the whole site would not do: the directory may be a
// mount point, or somebody's working directory.
std::string marker_of(const SiteLayout& site) { return site.root + "/.safius-unfinished"; }

struct Parties {
  SiteId site = system_random().make<SiteId>();
  Identity storaged = Identity::generate(system_random());
  Identity lhashd = Identity::generate(system_random());
};

std::string server_settings(std::string_view server, const SiteId& site) {
  return fmt::format(
      "# Settings of safius-{0}. A relative path starts from this file's directory.\n"
      "site = {1}\n"
      "key-file = {0}.key\n"
      "listen = unix:../run/{0}.sock\n"
      "pid-file = ../run/{0}.pid\n"
      "log-file = ../run/{0}.log\n",
      server, site.hex());
}

std::string peer_settings(std::string_view server, const Identity& identity) {
  return fmt::format("{0} = unix:../run/{0}.sock\n{0}-key = {1}\n", server,
                     identity.public_key().hex());
}

Status write_server(const SiteLayout& site, std::string_view server, const Identity& identity,
                    const std::string& settings) {
  Disk& disk = system_disk();
  TRY(disk.make_directories(site.home(server)));
  TRY(identity.save(disk, fmt::format("{}/{}.key", site.home(server), server)));
  return replace_file(disk, site.config(server), settings);
}

Peer local_peer(const SiteLayout& site, std::string_view server, const Identity& identity) {
  const Endpoint socket{Endpoint::Kind::kUnix, fmt::format("{}/{}.sock", site.run(), server)};
  return {std::string(server), {socket}, identity.public_key()};
}

Status populate(const SiteLayout& site, const std::string& storage, std::string_view passphrase,
                const Descriptor& lock) {
  const Parties parties;
  ASSIGN(const std::string place, storage_settings(site, storage));
  TRY(system_disk().make_directories(site.run()));
  TRY(write_server(
      site, kStoraged, parties.storaged,
      server_settings(kStoraged, parties.site) +
          fmt::format("{}lhashd-key = {}\n", place, parties.lhashd.public_key().hex())));
  // The site would remember a bucket that it cannot use.
  if (is_bucket(storage)) {
    TRY(run_to_end({"safius-storaged", {"--config", site.config(kStoraged), "--check-storage"}},
                   lock.get()));
  }
  TRY(write_server(site, kLhashd, parties.lhashd,
                   server_settings(kLhashd, parties.site) + "state-dir = state\n" +
                       peer_settings(kStoraged, parties.storaged)));
  const SiteDetails details{parties.site, local_peer(site, kStoraged, parties.storaged),
                            local_peer(site, kLhashd, parties.lhashd)};
  ASSIGN(const Profile profile,
         create_profile(system_env(), site.profile(), details, false, passphrase));
  const Identity& administrator = profile.credentials.identity;
  const Status initialised = run_to_end(
      {"safius-lhashd",
       {"--config", site.config(kLhashd), "--init", "--admin-key", administrator.public_key().hex(),
        "--admin-wrapping-key", administrator.wrapping_key().hex()}},
      lock.get());
  return initialised ? initialised : fail(initialised.error(), "cannot create lhashd's state");
}

Status remove_parts(const SiteLayout& site) {
  for (const std::string& part :
       {site.home(kStoraged), site.home(kLhashd), site.profile(), site.run()}) {
    std::error_code error;
    std::filesystem::remove_all(part, error);
    if (error) return fail_errno(error.value(), "cannot remove " + quote(part));
  }
  return system_disk().sync_directory(site.root);
}

Status remove_marker(const SiteLayout& site) {
  TRY(system_disk().remove(marker_of(site)));
  return system_disk().sync_directory(site.root);
}

}  // namespace

Result<Descriptor> lock_site(const SiteLayout& site) {
  Descriptor directory(open(site.root.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!directory.valid() || TEMP_FAILURE_RETRY(flock(directory.get(), LOCK_EX)) != 0) {
    return fail_errno(errno, "cannot open the site " + quote(site.root));
  }
  return directory;
}

Result<SiteState> inspect_site(const SiteLayout& site) {
  Disk& disk = system_disk();
  if (disk.exists(marker_of(site))) return SiteState::kUnfinished;
  ASSIGN(const bool vacant, is_vacant(site.root));
  if (vacant) return SiteState::kEmpty;

  std::string missing;
  size_t present = 0;
  for (const std::string& file :
       {site.config(kStoraged), site.config(kLhashd), Profile::config_path(site.profile())}) {
    if (access(file.c_str(), F_OK) == 0) {
      ++present;
    } else if (errno == EACCES) {
      return fail(Errc::kDenied, "cannot read {}; run this as the site's owner", quote(file));
    } else {
      missing = file;
    }
  }
  if (missing.empty()) return SiteState::kComplete;
  if (present > 0) {
    return fail(Errc::kExists, "the site lacks {}; restore it from a backup{}", quote(missing),
                missing.starts_with(site.profile()) ? ", or with 'safius key restore'" : "");
  }
  return fail(Errc::kExists,
              "{} is not empty, and is not a site; name a site, or a new or empty directory",
              quote(site.root));
}

Status create_site(const SiteLayout& site, const std::string& storage, std::string_view passphrase,
                   const Descriptor& lock) {
  TRY(system_disk().open(marker_of(site), OpenMode::kOpenOrCreate));
  TRY(remove_parts(site));
  Status made = prepare_new_storage(site, storage);
  if (made) made = populate(site, storage, passphrase, lock);
  if (made) return remove_marker(site);
  if (remove_parts(site)) (void)remove_marker(site);
  return made;
}

}  // namespace safius::tools
