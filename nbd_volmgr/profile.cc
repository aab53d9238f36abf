#include "nbd_volmgr/profile.h"

#include <array>
#include <filesystem>

#include "common/codec.h"
#include "common/text.h"
#include "nbd_volmgr/profile_directory.h"

namespace safius {
namespace {

constexpr size_t kMaxConfigBytes = kMiB;
constexpr uint64_t kMinCacheBytes = 16 * kMiB;
constexpr Duration kLongestInterval = std::chrono::hours(24);
constexpr std::array<std::string_view, 4> kSettingKeys = {"cache-size", "commit-interval",
                                                          "lock-idle-time", "signing"};

Result<Duration> parse_interval(std::string_view text) {
  ASSIGN(const Duration interval, parse_duration(text));
  if (interval <= Duration::zero() || interval > kLongestInterval) {
    return fail(Errc::kInvalid, "{} is out of range; give a time above 0 and up to 24h",
                quote(text));
  }
  return interval;
}

Status set_known(Settings& settings, std::string_view key, std::string_view value) {
  if (key == "cache-size") {
    ASSIGN(const uint64_t bytes, parse_size(value));
    if (bytes < kMinCacheBytes) {
      return fail(Errc::kInvalid, "{} is too small; give at least {}", quote(value),
                  format_size(kMinCacheBytes));
    }
    settings.cache_bytes = bytes;
  } else if (key == "commit-interval") {
    ASSIGN(settings.commit_interval, parse_interval(value));
  } else if (key == "lock-idle-time") {
    ASSIGN(settings.lock_idle_time, parse_interval(value));
  } else if (value == "sync" || value == "async") {
    settings.synchronous_signing = value == "sync";
  } else {
    return fail(Errc::kInvalid, "{} is neither 'sync' nor 'async'", quote(value));
  }
  return {};
}

constexpr size_t kMaxEndpoints = 16;

std::string host_key_path(const std::string& directory) { return directory + "/host.key"; }

// A socket of the site that holds the profile stays relative, so that the site can move.
std::string peer_lines(const Peer& peer, const std::filesystem::path& directory) {
  std::string lines;
  for (Endpoint endpoint : peer.endpoints) {
    const std::filesystem::path socket = endpoint.location;
    if (endpoint.kind == Endpoint::Kind::kUnix && directory.filename() == "client" &&
        socket.parent_path() == directory.parent_path() / "run") {
      endpoint.location = socket.lexically_relative(directory);
    }
    lines += fmt::format("{} = {}\n", peer.name, spell_setting(endpoint.str()));
  }
  return lines + fmt::format("{}-key = {}\n", peer.name, peer.key.hex());
}

}  // namespace

Status Settings::set(std::string_view key, std::string_view value) {
  if (std::find(kSettingKeys.begin(), kSettingKeys.end(), key) == kSettingKeys.end()) {
    return fail(Errc::kNotFound, "{} is not a setting", quote(key));
  }
  if (const Status status = set_known(*this, key, value); !status) return fail(status.error(), key);
  return {};
}

SiteDetails SiteDetails::of(const Profile& profile) {
  SiteDetails details{profile.credentials.site, profile.storaged, profile.lhashd};
  for (Peer* peer : {&details.storaged, &details.lhashd}) {
    for (Endpoint& endpoint : peer->endpoints) {
      if (endpoint.kind != Endpoint::Kind::kUnix) continue;
      std::error_code error;
      const std::string direct = std::filesystem::weakly_canonical(endpoint.location, error);
      if (!error) endpoint.location = direct;
    }
  }
  return details;
}

std::string SiteDetails::encode() const {
  ByteWriter out;
  out.put(site);
  for (const Peer* peer : {&storaged, &lhashd}) {
    out.put(peer->key).put(static_cast<uint32_t>(peer->endpoints.size()));
    for (const Endpoint& endpoint : peer->endpoints) out.put_sized(endpoint.str());
  }
  return out.take();
}

Result<SiteDetails> SiteDetails::decode(std::string_view bytes) {
  ByteReader in(bytes);
  SiteDetails details{in.get<SiteId>()};
  bool usable = true;
  for (Peer* peer : {&details.storaged, &details.lhashd}) {
    peer->key = in.get<PublicKey>();
    for (size_t left = in.get_count(sizeof(uint32_t), kMaxEndpoints); left > 0; --left) {
      const std::string_view text = in.get_sized();
      ASSIGN(peer->endpoints.emplace_back(), Endpoint::parse(text));
      usable = usable && text.find_first_of("\r\n") == std::string_view::npos;
    }
    usable = usable && !peer->endpoints.empty();
  }
  if (!usable || !in.finished()) return fail(Errc::kInvalid, "the site's details are malformed");
  return details;
}

Result<ProfileConfig> ProfileConfig::read(Disk& disk, const std::string& directory) {
  std::error_code no_working_directory;
  ProfileConfig config{std::filesystem::absolute(directory, no_working_directory)};
  const std::string path = Profile::config_path(config.directory);
  if (no_working_directory || !disk.exists(path)) {
    return fail(Errc::kNotFound,
                "{} is not a profile: it has no readable profile.conf; a site's is SITE/client",
                quote(directory));
  }
  ASSIGN(const std::string contents, read_file(disk, path, kMaxConfigBytes));

  SiteDetails& details = config.details;
  Options options;
  options.hex("site", details.site.span(), "the site's id");
  options.endpoints("storaged", &details.storaged.endpoints, "where storaged listens");
  options.hex("storaged-key", details.storaged.key.span(), "storaged's public key");
  options.endpoints("lhashd", &details.lhashd.endpoints, "where lhashd listens");
  options.hex("lhashd-key", details.lhashd.key.span(), "lhashd's public key");
  options.path("passphrase-file", &config.passphrase_file, "holds the key's passphrase");
  for (const std::string_view key : kSettingKeys) {
    options.custom(
        key, [&, key](std::string_view value) { return set_known(config.settings, key, value); },
        "a setting");
  }
  TRY(options.parse_file(path, contents));
  TRY(options.require({"site", "storaged", "storaged-key", "lhashd", "lhashd-key"}));
  config.is_host = disk.exists(host_key_path(config.directory));
  return config;
}

Status ProfileConfig::write(Disk& disk) const {
  TRY(disk.make_directories(directory + "/logs"));
  return replace_file(
      disk, Profile::config_path(directory),
      fmt::format("# A SAFIUS client. A relative path starts from this file's directory.\n"
                  "site = {}\n{}{}",
                  details.site.hex(), peer_lines(details.storaged, directory),
                  peer_lines(details.lhashd, directory)));
}

std::string ProfileConfig::key_path() const {
  return is_host ? host_key_path(directory) : Profile::key_path(directory);
}

Result<KeyFile> ProfileConfig::read_key(Disk& disk, PassphraseSource& passphrase) const {
  if (!disk.exists(key_path())) {
    return fail(Errc::kNotFound,
                "the key file {} is missing; put it back, or run 'safius key restore' with your "
                "recovery sheet",
                quote(key_path()));
  }
  passphrase.fall_back_on(passphrase_file);
  Result<KeyFile> file = KeyFile::read(disk, key_path(), passphrase);
  if (file || file.error().code != Errc::kCorrupt || is_host) return file;
  return fail(Errc::kCorrupt, "{}, or with 'safius key restore'", file.error().message);
}

Profile ProfileConfig::with(const Identity& identity) const {
  return {directory, {details.site, identity}, details.storaged, details.lhashd, settings, is_host};
}

Result<Profile> Profile::load(Disk& disk, const std::string& directory) {
  ASSIGN(const ProfileConfig config, ProfileConfig::read(disk, directory));
  PassphraseSource passphrase;
  ASSIGN(const KeyFile file, config.read_key(disk, passphrase));
  return config.with(Identity(file.seeds.front()));
}

Result<std::unique_ptr<File>> lock_profile(const Env& env, const std::string& directory) {
  ASSIGN(std::unique_ptr<File> lock, env.disk.open(directory, OpenMode::kRead));
  const Instant deadline = env.clock.now() + std::chrono::minutes(5);
  while (true) {
    const Status locked = lock->try_lock();
    if (locked) return lock;
    if (locked.error().code != Errc::kBusy || env.clock.now() >= deadline) {
      return fail(locked.error(), "cannot change the profile's key");
    }
    env.clock.sleep_for(std::chrono::milliseconds(20));
  }
}

Result<Profile> create_profile(const Env& env, const std::string& directory,
                               const SiteDetails& details, bool is_host,
                               std::string_view passphrase) {
  TRY(env.disk.make_directories(directory));
  ASSIGN(const auto lock, lock_profile(env, directory));
  if (env.disk.exists(Profile::key_path(directory)) || env.disk.exists(host_key_path(directory))) {
    return fail(Errc::kExists, "{} already has a key; name a new directory", quote(directory));
  }
  if (!env.disk.exists(Profile::config_path(directory))) {
    TRY(ProfileConfig{directory, details}.write(env.disk));
  }
  ASSIGN(ProfileConfig config, ProfileConfig::read(env.disk, directory));
  if (config.details.site != details.site) {
    return fail(Errc::kExists, "{} is a profile of another site; name a new directory",
                quote(directory));
  }
  config.is_host = is_host;
  KeyFile file(env.random.make<SymmetricKey>());
  file.set_passphrase(passphrase, env.random);
  TRY(file.write(env.disk, config.key_path(), env.random));
  return config.with(Identity(file.seeds.front()));
}

}  // namespace safius
