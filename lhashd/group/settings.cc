#include "lhashd/group/settings.h"

#include "common/http/url.h"
#include "common/os/process.h"
#include "common/service/config_file.h"
#include "common/text.h"

namespace safius::lhashd {
namespace {

Status check_takeover_time(Duration time) {
  if (time >= std::chrono::seconds(1) && time <= std::chrono::hours(1)) return {};
  return fail(Errc::kInvalid, "takeover-time must be from 1s to 1h");
}

// etcd's own quota is 2 GiB, unless it is raised.
Status check_log_size(uint64_t bytes) {
  if (bytes >= kMiB && bytes <= kGiB) return {};
  return fail(Errc::kInvalid, "etcd-log-size must be from 1M to 1G");
}

Result<std::vector<std::string>> parse_etcd_urls(std::string_view text) {
  std::vector<std::string> urls;
  for (const std::string_view part : split(text, ',')) {
    ASSIGN(urls.emplace_back(), parse_server_url(trim(part)));
    if (urls.back().starts_with("https://")) continue;
    return fail(Errc::kInvalid, "{} has no TLS; give etcd's https:// URL", quote(urls.back()));
  }
  if (urls.empty()) return fail(Errc::kInvalid, "give etcd's URLs, with commas between");
  return urls;
}

}  // namespace

void GroupSettings::bind(Options& options) {
  const auto set_urls = [this](std::string_view text) -> Status {
    ASSIGN(etcd, parse_etcd_urls(text));
    return {};
  };
  options.custom("etcd", set_urls, "be one of a group on this etcd: URLs, with commas between");
  options.path("etcd-ca-file", &ca_file, "the authority of etcd's certificates");
  options.path("etcd-cert-file", &certificate_file, "the certificate to show to etcd");
  options.path("etcd-key-file", &key_file, "that certificate's private key");
  options.custom("etcd-log-size", checked_setting(&most_log_bytes, parse_size, check_log_size),
                 "the most that etcd keeps for a member that is away (default: 256M)");
  options.endpoints("group-address", &advertised,
                    "where the other members reach this one (default: the first of listen)");
  options.custom("takeover-time",
                 checked_setting(&takeover_time, parse_duration, check_takeover_time),
                 "how long this member may be silent as the leader (default: 4s)");
}

Status GroupSettings::complete(const std::vector<Endpoint>& listen) {
  if (certificate_file.empty() != key_file.empty()) {
    return fail(Errc::kInvalid, "give both etcd-cert-file and etcd-key-file, or neither");
  }
  if (advertised.size() > 1) return fail(Errc::kInvalid, "give only one group-address");
  if (advertised.empty() && listen.empty()) return fail(Errc::kInvalid, "add listen");
  Endpoint own = advertised.empty() ? listen.front() : advertised.front();
  for (const Endpoint& endpoint : listen) {
    if (endpoint.kind != Endpoint::Kind::kTcp || endpoint.port != 0) continue;
    return fail(Errc::kInvalid, "the member of a group needs a fixed port in listen");
  }
  if (own.location == "0.0.0.0" || own.location == "::") own.location = host_name();
  address = own.str();
  return {};
}

}  // namespace safius::lhashd
