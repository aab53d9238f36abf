#include "storaged/s3/bucket.h"

#include <algorithm>

#include "common/codec.h"
#include "common/crypto/gathered_hash.h"
#include "common/http/url.h"
#include "common/log.h"
#include "common/metrics/metrics.h"
#include "common/os/interrupt.h"
#include "common/text.h"

namespace safius::storaged {
namespace {

using namespace std::chrono_literals;

// Well within the time that a fileserver gives a load.
constexpr Duration kBriefPatience = 8s;
constexpr Duration kShortestPause = 25ms;
constexpr int kMostDoublings = 6;
constexpr Duration kTimeToEnd = 5s;
// Single failures are normal, and are reported only once nothing has worked for this long.
constexpr Duration kQuietTime = 2s;
constexpr size_t kMostListingBytes = 4 * kMiB;
constexpr int kMostEmptyPages = 1000;

constexpr int kPartialContent = 206;
constexpr int kNotFound = 404;
constexpr int kRangeNotSatisfiable = 416;

bool is_among(std::string_view code, std::initializer_list<std::string_view> codes) {
  return std::find(codes.begin(), codes.end(), code) != codes.end();
}

// A proxy that has lost its way may say 404 too.
bool denies_key(const HttpReply& reply) {
  return reply.status == kNotFound && error_code_in(reply.body) == "NoSuchKey";
}

}  // namespace

Bucket::Bucket(const Env& env, const BucketSettings& settings)
    : env_(env),
      settings_(settings),
      http_({.ca_file = settings.ca_file,
             .region = settings.region,
             .access_key_id = settings.access_key_id,
             .secret_access_key = settings.secret_access_key}) {}

// The service checks the body against its digest, so what it acknowledges is what was sent.
HttpRequest Bucket::request(const char* method, const std::string& path,
                            std::span<const ByteView> body) const {
  HttpRequest made{method,
                   settings_.base_url() + path,
                   {"x-amz-content-sha256: " + sha256_of(body).hex()},
                   body};
  if (!settings_.session_token.empty()) {
    made.headers.push_back("x-amz-security-token: " + settings_.session_token);
  }
  return made;
}

Failure Bucket::explain(const HttpReply& reply) const {
  const std::string code = error_code_in(reply.body);
  const auto setting = [&](std::string_view advice) {
    return fail(Errc::kDenied, "{} ({})", advice, code);
  };
  if (code == "NoSuchBucket" || code == "InvalidBucketName") {
    return setting("there is no such bucket; make it, or correct its name or the endpoint");
  }
  if (code == "InvalidAccessKeyId") {
    return setting("the service does not know the access key; check AWS_ACCESS_KEY_ID");
  }
  if (code == "SignatureDoesNotMatch") {
    return setting("the secret key is wrong; check AWS_SECRET_ACCESS_KEY");
  }
  if (is_among(code, {"ExpiredToken", "InvalidToken", "TokenRefreshRequired"})) {
    return setting("the session token is wrong or has expired; start storaged with a new one");
  }
  if (code == "RequestTimeTooSkewed") {
    return setting(fmt::format("this host's clock is wrong, or the service's, which says {}",
                               quote(reply.date)));
  }
  if (is_among(code, {"AuthorizationHeaderMalformed", "PermanentRedirect", "TemporaryRedirect"})) {
    return setting("the bucket is in another region; check AWS_REGION and the endpoint");
  }
  if (code == "QuotaExceeded") return setting("the bucket's quota is used up; raise it");
  if (code == "AccessDenied") {
    return setting("this access key may not list, get, put and delete there; check its policy");
  }
  const bool may_pass = reply.status >= 500 || reply.status == 408 || reply.status == 429 ||
                        is_among(code, {"RequestTimeout", "XAmzContentSHA256Mismatch"}) ||
                        (code.empty() && reply.status == kNotFound);
  return fail(may_pass ? Errc::kUnavailable : Errc::kDenied, "the service answers {}{}{}",
              reply.status, code.empty() ? "" : " ", code);
}

Status Bucket::expect_success(const HttpReply& reply) const {
  return reply.status >= 200 && reply.status < 300 ? Status() : explain(reply);
}

Result<HttpReply> Bucket::call(const HttpRequest& request, Patience patience,
                               const Acceptor& accept) {
  const InterruptScope scope([this] { return env_.clock.now() > end_.load(); });
  const Instant last_try = env_.clock.now() + kBriefPatience;
  for (int failures = 0;; ++failures) {
    Result<HttpReply> reply = http_.send(request);
    if (const Status accepted = reply ? accept(*reply) : Status(); !accepted) {
      reply = Failure(accepted.error());
    }
    if (!reply) {
      const Errc code = reply.error().code == Errc::kDenied ? Errc::kDenied : Errc::kUnavailable;
      reply = fail(code, "{}: {}", name(), reply.error().message);
    }
    // A service in trouble may deny every key.
    if (!reply || reply->status != kNotFound) note(request, reply);
    if (reply || patience == Patience::kNone || !InterruptScope::check()) return reply;
    if (reply.error().code == Errc::kDenied || env_.clock.now() > last_try) return reply;
    pause(failures);
  }
}

// At random within the upper half, so that throttled calls do not come back together.
void Bucket::pause(int failures) {
  std::array<uint8_t, 8> bytes{};
  env_.random.fill(bytes);
  const Duration half = kShortestPause * (1 << std::min(failures, kMostDoublings));
  const Instant end =
      env_.clock.now() + half + Duration(ByteReader(bytes).get<uint64_t>() % half.count());
  std::unique_lock lock(mutex_);
  while (env_.clock.now() < std::min(end, end_.load())) {
    env_.clock.wait_until(hurried_, lock, std::min(end, end_.load()));
  }
}

void Bucket::note(const HttpRequest& request, const Result<HttpReply>& outcome) {
  const bool writes = std::string_view(request.method) == "PUT";
  const std::lock_guard lock(mutex_);
  Trouble& trouble = troubles_.at(writes ? 1 : 0);
  if (outcome) {
    if (trouble.reported) log::info("{} can be {} again", name(), writes ? "written" : "read");
    trouble = {};
    return;
  }
  const Instant now = env_.clock.now();
  trouble.since = std::min(trouble.since, now);
  if (now - trouble.since < kQuietTime) return;
  // The reason for a lost connection changes from try to try.
  if (!trouble.reported || trouble.reported->code != outcome.error().code) {
    log::error("{}; storaged keeps trying", outcome.error().message);
  }
  trouble.reported = outcome.error();
}

Status Bucket::fault() {
  const std::lock_guard lock(mutex_);
  for (const Trouble& trouble : troubles_) {
    if (trouble.reported) return Failure(*trouble.reported);
  }
  return {};
}

void Bucket::hurry() {
  const std::lock_guard lock(mutex_);
  if (end_.load() == kNever) end_ = env_.clock.now() + kTimeToEnd;
  hurried_.notify_all();
}

Status Bucket::put(const std::string& key, std::span<const ByteView> body, Patience patience) {
  const metrics::Timer timer("s3_put");
  TRY(call(request("PUT", settings_.url.prefix + key, body), patience,
           [this](const HttpReply& reply) { return expect_success(reply); }));
  for (const ByteView piece : body) timer.add_bytes(piece.size());
  return {};
}

Result<std::optional<std::string>> Bucket::get(const std::string& key, uint64_t offset,
                                               size_t bytes) {
  const metrics::Timer timer("s3_get");
  HttpRequest wanted = request("GET", settings_.url.prefix + key);
  wanted.headers.push_back(fmt::format("Range: bytes={}-{}", offset, offset + bytes - 1));
  wanted.most_reply_bytes = bytes;
  const auto accept = [&](const HttpReply& reply) -> Status {
    if (denies_key(reply)) return {};
    if (reply.status == kRangeNotSatisfiable && error_code_in(reply.body) == "InvalidRange") {
      return {};
    }
    TRY(expect_success(reply));
    // A service may answer a range that covers the whole object as if there had been none.
    const bool fits = reply.status == kPartialContent
                          ? is_whole_range(reply.content_range, offset, bytes, reply.body.size())
                          : offset == 0 && reply.body.size() == bytes;
    if (fits) return {};
    return fail(Errc::kUnavailable, "the service sent another range than was asked for");
  };
  ASSIGN(HttpReply reply, call(wanted, Patience::kBrief, accept));
  if (reply.status == kNotFound) return std::nullopt;
  if (reply.status == kRangeNotSatisfiable) return "";
  timer.add_bytes(reply.body.size());
  return std::move(reply.body);
}

Status Bucket::remove(const std::string& key) {
  const metrics::Timer timer("s3_delete");
  const auto accept = [this](const HttpReply& reply) {
    return denies_key(reply) ? Status() : expect_success(reply);
  };
  TRY(call(request("DELETE", settings_.url.prefix + key), Patience::kBrief, accept));
  return {};
}

Status Bucket::list(const std::string& directory,
                    const std::function<Status(const ListedObject&)>& visit) {
  const std::string prefix = settings_.url.prefix + directory;
  std::string last_key;
  int empty_pages = 0;
  ListingPage page;
  do {
    const metrics::Timer timer("s3_list");
    // libcurl signs the query as it stands, so its names must be in order.
    HttpRequest wanted = request(
        "GET", fmt::format("?{}list-type=2&max-keys=1000&prefix={}",
                           page.next.empty()
                               ? ""
                               : fmt::format("continuation-token={}&", percent_encode(page.next)),
                           percent_encode(prefix)));
    wanted.most_reply_bytes = kMostListingBytes;
    const auto accept = [&](const HttpReply& reply) -> Status {
      TRY(expect_success(reply));
      ASSIGN(page, parse_listing(reply.body, prefix, last_key));
      return {};
    };
    TRY(call(wanted, Patience::kBrief, accept));
    empty_pages = page.objects.empty() ? empty_pages + 1 : 0;
    if (empty_pages > kMostEmptyPages) {
      return fail(Errc::kUnavailable, "{}: its listing does not end", name());
    }
    for (const ListedObject& object : page.objects) {
      last_key = object.key;
      TRY(visit({object.key.substr(settings_.url.prefix.size()), object.bytes}));
    }
  } while (!page.next.empty());
  return {};
}

}  // namespace safius::storaged
