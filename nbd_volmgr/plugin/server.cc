#include "nbd_volmgr/plugin/server.h"

#include <cstdlib>
#include <fstream>

#include "common/os/interrupt.h"
#include "common/text.h"
#include "nbd_volmgr/people/delegate.h"
#include "nbd_volmgr/people/own_key.h"
#include "nbd_volmgr/plugin/hang_up.h"

namespace safius {
namespace {

constexpr Duration kStopTimeout = std::chrono::seconds(30);

// nbdkit tells a plugin about -r only when a client connects, which is too late to choose the lock
// that the server starts with. A wrong guess costs only that: each connection gets what it needs.
bool was_started_read_only() {
  std::ifstream arguments("/proc/self/cmdline");
  for (std::string word; std::getline(arguments, word, '\0');) {
    const bool is_flag_group =
        word.starts_with('-') && word.find_first_not_of("fnorsv", 1) > word.find('r');
    if (is_flag_group || word == "--readonly" || word == "--read-only") return true;
  }
  return false;
}

bool is_reader_of(VolumeManager& manager, const std::string& volume) {
  const Result<Filegroup> found = find_volume(manager, volume);
  return found && found->access == Access::kRead;
}

}  // namespace

Status NbdServer::configure(std::string_view key, std::string_view value) {
  if (key == "profile") {
    profile_directory_ = value;
  } else if (key == "passphrase-file") {
    passphrase_file_ = value;
  } else if (key == "volume") {
    TRY(check_name("volume", value));
    volume_ = value;
  } else if (key == "snapshot") {
    TRY(check_name("snapshot", value));
    snapshot_ = value;
  } else if (key == "as") {
    acting_user_ = value;
  } else if (key == "metrics-listen") {
    if (const Status set = metrics_listen_.set(value); !set) return fail(set.error(), key);
  } else if (key == "readonly" || key == "hang-up") {
    const Result<bool> flag = parse_boolean(value);
    if (!flag) return fail(flag.error(), key);
    (key == "readonly" ? read_only_ : hangs_up_) = *flag;
  } else if (Status known = Settings().set(key, value); known) {
    settings_.emplace_back(key, value);
  } else if (known.error().code == Errc::kNotFound) {
    return fail(Errc::kInvalid, "unknown parameter {}; see `nbdkit safius --help`", quote(key));
  } else {
    return known;
  }
  return {};
}

Status NbdServer::finish_configuration() {
  const char* from_environment = std::getenv("SAFIUS_PROFILE");
  if (profile_directory_.empty() && from_environment != nullptr)
    profile_directory_ = from_environment;
  if (profile_directory_.empty()) {
    return fail(Errc::kInvalid, "no profile is given; add profile=SITE/client");
  }
  PassphraseSource passphrase(passphrase_file_);
  ASSIGN(profile_, open_profile(system_env(), profile_directory_, passphrase));
  ASSIGN(profile_, acting_profile(system_env(), std::move(*profile_), acting_user_));
  profile_->snapshot = snapshot_;
  read_only_ = read_only_ || !snapshot_.empty();
  for (const auto& [key, value] : settings_) TRY(profile_->settings.set(key, value));
  return {};
}

bool NbdServer::expects_writes() const { return !read_only_ && !was_started_read_only(); }

Result<std::unique_ptr<VolumeManager>> NbdServer::start_manager() const {
  INVARIANT(profile_.has_value());
  return VolumeManager::start(system_env(), *profile_, "nbdkit");
}

Status NbdServer::check() {
  TRY(metrics_listen_.check_available());
  ASSIGN(const auto manager, start_manager());
  Status usable;
  if (!volume_.empty()) {
    if (is_reader_of(*manager, volume_)) read_only_ = true;
    if (const auto volume = Volume::open(*manager, volume_, expects_writes()); !volume) {
      usable = Failure(volume.error());
    }
  }
  const Status closed = manager->close();
  return usable ? closed : usable;
}

Status NbdServer::start() {
  if (hangs_up_) hang_up_on_stop_signals();
  ASSIGN(exporter_, metrics::Exporter::start(metrics_listen_));
  ASSIGN(manager_, start_manager());
  exports_ = std::make_unique<Exports>(*manager_);
  if (volume_.empty()) return {};
  // The server itself counts as a user, so the lock stays between connections.
  const Result<Export*> opened = exports_->open(volume_, expects_writes());
  if (opened) return {};
  (void)stop();
  return Failure(opened.error());
}

Status NbdServer::stop() {
  // Its threads must not run while the process exits.
  const auto exporter = std::move(exporter_);
  if (!manager_) return {};
  exports_.reset();
  const std::unique_ptr<VolumeManager> manager = std::move(manager_);
  Clock& clock = manager->env().clock;
  const InterruptScope patience(
      [&clock, deadline = clock.now() + kStopTimeout] { return clock.now() >= deadline; });
  if (const Status closed = manager->close(); !closed) {
    return fail(closed.error(), "writes since the last flush may not have been committed");
  }
  return {};
}

Result<NbdServer::Connection> NbdServer::open(std::string_view export_name, bool read_only) {
  Connection connection{.volume = export_name.empty() ? volume_ : std::string(export_name),
                        .writable = !read_only && !read_only_};
  if (connection.volume.empty()) {
    return fail(Errc::kInvalid,
                "the client named no export; give a volume's name as the export name");
  }
  if (!volume_.empty() && connection.volume != volume_) {
    return fail(Errc::kNotFound, "the client asked for export {}, and this server has only {}",
                quote(export_name), quote(volume_));
  }
  if (volume_.empty() && is_reader_of(*manager_, connection.volume)) connection.writable = false;
  ASSIGN(connection.shared, exports_->open(connection.volume, connection.writable));
  return connection;
}

void NbdServer::close(const Connection& connection) { exports_->close(connection.volume); }

Result<std::vector<std::string>> NbdServer::export_names() {
  if (!volume_.empty()) return std::vector{volume_};
  ASSIGN(const std::vector<Filegroup> volumes, manager_->list_filegroups(FilegroupKind::kVolume));
  std::vector<std::string> names;
  names.reserve(volumes.size());
  for (const Filegroup& volume : volumes) names.push_back(volume.name);
  return names;
}

}  // namespace safius
