#include "lhashd/group/etcd.h"

#include "common/metrics/metrics.h"

namespace safius::lhashd {
namespace {

constexpr size_t kMostReplyBytes = 64 * kMiB;
constexpr int kHttpOk = 200;

}  // namespace

Etcd::Etcd(const GroupSettings& settings)
    : urls_(settings.etcd),
      http_({.ca_file = settings.ca_file,
             .certificate_file = settings.certificate_file,
             .key_file = settings.key_file}) {}

template <typename Parse>
auto Etcd::call(std::string_view path, const std::string& json, Duration timeout,
                const Parse& parse) {
  size_t member = current_;
  const std::string& url = urls_[member];
  const ByteView body = bytes_of(json);
  auto outcome = http_
                     .send({"POST",
                            fmt::format("{}/v3/kv/{}", url, path),
                            {"Content-Type: application/json", "Expect:"},
                            {&body, 1},
                            kMostReplyBytes,
                            timeout})
                     .and_then(parse);
  if (outcome || outcome.error().code == Errc::kInterrupted) return outcome;
  current_.compare_exchange_strong(member, (member + 1) % urls_.size());
  outcome = fail(Errc::kUnavailable, "etcd at {}: {}", url, outcome.error().message);
  return outcome;
}

Result<EtcdReply> Etcd::run(const EtcdTransaction& transaction, Duration timeout) {
  const metrics::Timer timer("etcd");
  return call("txn", transaction.json(), timeout, [&](const HttpReply& reply) -> Result<EtcdReply> {
    if (reply.status == kHttpOk) return parse_etcd_reply(reply.body, transaction.steps());
    return fail(Errc::kUnavailable, "it answers {}", parse_etcd_error(reply.body));
  });
}

Status Etcd::compact(uint64_t revision, Duration timeout) {
  const auto check = [](const HttpReply& reply) -> Status {
    const std::string error = reply.status == kHttpOk ? "" : parse_etcd_error(reply.body);
    // Somebody else has gone further.
    if (error.empty() || error.find("has been compacted") != std::string::npos) return {};
    return fail(Errc::kUnavailable, "it answers {}", error);
  };
  return call("compaction", fmt::format(R"({{"revision":"{}"}})", revision), timeout, check);
}

}  // namespace safius::lhashd
