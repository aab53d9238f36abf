#include "storaged/s3/settings.h"

#include <algorithm>
#include <cstdlib>

#include "common/http/url.h"
#include "common/service/config_file.h"
#include "common/text.h"

namespace safius::storaged {
namespace {

constexpr std::string_view kScheme = "s3://";
constexpr size_t kMostBucketBytes = 63;
constexpr size_t kMostPrefixBytes = 512;
constexpr size_t kMostCredentialBytes = 16 * kKiB;

// Such text needs no escape in a URL.
bool is_plain_word(std::string_view text) {
  return !text.empty() && text != "." && text != ".." && percent_encode(text) == text;
}

Result<std::string> parse_region(std::string_view text) {
  if (is_plain_word(text) && text.size() <= kMostBucketBytes) return std::string(text);
  return fail(Errc::kInvalid, "{} is not a region; write one like eu-west-1", quote(text));
}

// These go into headers. The error must not repeat them.
Result<std::string> parse_credential(std::string_view text) {
  const auto is_visible = [](char c) { return c > ' ' && c < '\x7f'; };
  if (text.size() <= kMostCredentialBytes && std::all_of(text.begin(), text.end(), is_visible)) {
    return std::string(text);
  }
  return fail(Errc::kInvalid, "it has a space, or a character that no credential has");
}

using Parser = Result<std::string> (*)(std::string_view);

std::function<Status(std::string_view)> parsed_into(std::string* value, Parser parse) {
  return checked_setting(value, parse, [](const std::string&) { return Status(); });
}

Status take_from_environment(std::string& value, const char* name, Parser parse) {
  const char* const set = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): nothing sets any
  if (!value.empty() || set == nullptr || trim(set).empty()) return {};
  Result<std::string> parsed = parse(trim(set));
  if (!parsed) return fail(parsed.error(), name);
  value = std::move(*parsed);
  return {};
}

Status check_cache_size(uint64_t bytes) {
  if (bytes >= BucketSettings::kLeastCacheBytes) return {};
  return fail(Errc::kInvalid, "give at least {}", format_size(BucketSettings::kLeastCacheBytes));
}

}  // namespace

Result<BucketUrl> BucketUrl::parse(std::string_view text) {
  if (text.find('@') != std::string_view::npos) {
    return fail(Errc::kInvalid, "a bucket's URL may hold no credentials; write s3://BUCKET/PREFIX");
  }
  const std::vector<std::string_view> parts =
      split(text.starts_with(kScheme) ? text.substr(kScheme.size()) : "", '/');
  if (parts.empty() || !std::all_of(parts.begin(), parts.end(), is_plain_word) ||
      parts.front().size() > kMostBucketBytes || text.size() > kMostPrefixBytes) {
    return fail(Errc::kInvalid,
                "{} is not a bucket's URL; write s3://BUCKET/PREFIX, with letters, digits, '.', "
                "'_' and '-' between the slashes",
                quote(text));
  }
  BucketUrl url{std::string(parts.front())};
  for (const std::string_view part : std::span(parts).subspan(1)) url.prefix.append(part) += '/';
  return url;
}

std::string BucketUrl::str() const {
  std::string text = fmt::format("{}{}/{}", kScheme, bucket, prefix);
  text.pop_back();
  return text;
}

void BucketSettings::bind(Options& options) {
  const auto set_url = [this](std::string_view text) -> Status {
    ASSIGN(url, BucketUrl::parse(text));
    return {};
  };
  options.custom("storage", set_url, "keep the packs at s3://BUCKET/PREFIX, and not in data-dir");
  options.custom("s3-endpoint", parsed_into(&endpoint, parse_server_url),
                 "the service's URL (default: AWS_ENDPOINT_URL, or else Amazon's)");
  options.custom("s3-region", parsed_into(&region, parse_region), "(default: AWS_REGION)");
  options.custom("s3-access-key-id", parsed_into(&access_key_id, parse_credential),
                 "(default: AWS_ACCESS_KEY_ID)");
  options.custom("s3-secret-access-key", parsed_into(&secret_access_key, parse_credential),
                 "only in the file (default: AWS_SECRET_ACCESS_KEY)");
  options.custom("s3-session-token", parsed_into(&session_token, parse_credential),
                 "only in the file (default: AWS_SESSION_TOKEN)");
  options.path("s3-ca-file", &ca_file, "trust these authorities, and not the system's");
  options.custom("s3-cache-size", checked_setting(&cache_bytes, parse_size, check_cache_size),
                 "the most that data-dir keeps of the bucket (default: 1G)");
}

Status BucketSettings::refuse_secrets(const Options& options) {
  for (const std::string_view name : {"s3-secret-access-key", "s3-session-token"}) {
    if (!options.given(name)) continue;
    return fail(Errc::kInvalid,
                "other users can read a command line; put {} in the configuration file or the "
                "environment",
                name);
  }
  return {};
}

Status BucketSettings::locate() {
  TRY(take_from_environment(endpoint, "AWS_ENDPOINT_URL", parse_server_url));
  TRY(take_from_environment(region, "AWS_REGION", parse_region));
  if (!endpoint.empty() || !region.empty()) return {};
  return fail(Errc::kInvalid,
              "nothing says where {} is; set AWS_ENDPOINT_URL, or AWS_REGION for Amazon's S3, or "
              "put s3-endpoint or s3-region in storaged's configuration file",
              url.str());
}

Status BucketSettings::complete() {
  TRY(locate());
  if (region.empty()) region = "us-east-1";
  // A token from one source would not fit a key from the other.
  if (access_key_id.empty() && secret_access_key.empty()) {
    TRY(take_from_environment(session_token, "AWS_SESSION_TOKEN", parse_credential));
  }
  TRY(take_from_environment(access_key_id, "AWS_ACCESS_KEY_ID", parse_credential));
  TRY(take_from_environment(secret_access_key, "AWS_SECRET_ACCESS_KEY", parse_credential));
  if (!access_key_id.empty() && !secret_access_key.empty()) return {};
  return fail(Errc::kInvalid,
              "there are no credentials for {}; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
              "or put s3-access-key-id and s3-secret-access-key in storaged's configuration file",
              url.str());
}

std::string BucketSettings::base_url() const {
  if (!endpoint.empty()) return fmt::format("{}/{}/", endpoint, url.bucket);
  // Amazon's certificates do not cover a name with a dot.
  if (url.bucket.find('.') != std::string::npos) {
    return fmt::format("https://s3.{}.amazonaws.com/{}/", region, url.bucket);
  }
  return fmt::format("https://{}.s3.{}.amazonaws.com/", url.bucket, region);
}

}  // namespace safius::storaged
