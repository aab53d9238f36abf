#include "nbd_volmgr/profile.h"

#include <array>
#include <filesystem>

#include "common/text.h"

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

}  // namespace

Status Settings::set(std::string_view key, std::string_view value) {
  if (std::find(kSettingKeys.begin(), kSettingKeys.end(), key) == kSettingKeys.end()) {
    return fail(Errc::kNotFound, "{} is not a setting", quote(key));
  }
  if (const Status status = set_known(*this, key, value); !status) return fail(status.error(), key);
  return {};
}

Result<Profile> Profile::load(Disk& disk, const std::string& given_directory) {
  std::error_code no_working_directory;
  const std::string directory = std::filesystem::absolute(given_directory, no_working_directory);
  const std::string path = config_path(directory);
  if (no_working_directory || !disk.exists(path)) {
    return fail(Errc::kNotFound,
                "{} is not a profile: it has no readable profile.conf; a site's is SITE/client",
                quote(given_directory));
  }
  ASSIGN(const std::string contents, read_file(disk, path, kMaxConfigBytes));

  SiteId site;
  Peer storaged{.name = "storaged"};
  Peer lhashd{.name = "lhashd"};
  Settings settings;
  Options options;
  options.hex("site", site.span(), "the site's id");
  options.endpoints("storaged", &storaged.endpoints, "where storaged listens");
  options.hex("storaged-key", storaged.key.span(), "storaged's public key");
  options.endpoints("lhashd", &lhashd.endpoints, "where lhashd listens");
  options.hex("lhashd-key", lhashd.key.span(), "lhashd's public key");
  for (const std::string_view key : kSettingKeys) {
    options.custom(
        key, [&settings, key](std::string_view value) { return set_known(settings, key, value); },
        "a setting");
  }
  TRY(options.parse_file(path, contents));
  TRY(options.require({"site", "storaged", "storaged-key", "lhashd", "lhashd-key"}));

  ASSIGN(Identity identity, Identity::load(disk, key_path(directory)));
  return Profile{
      directory, {site, std::move(identity)}, std::move(storaged), std::move(lhashd), settings};
}

}  // namespace safius
