#include "tools/ledger/accounts.h"

#include "common/wire/court.pb.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/operators.pb.h"
#include "nbd_volmgr/backoff.h"
#include "tools/site/server_link.h"

namespace safius::tools {
namespace {

constexpr int kMostUsageTries = 8;

Amount amount_from(const operators::UsageReply::Amount& amount) {
  return {amount.blocks(), amount.bytes()};
}

Result<Seal> check_seal(const Profile& profile, std::string_view bytes) {
  Result<Seal> seal = Seal::verify_countersigned(pinned_keys(profile), bytes);
  if (seal) return seal;
  return fail(Errc::kDenied, "lhashd's seal does not match the keys in this profile: {}",
              seal.error().message);
}

// Empty if the ledger was sealed again between two pages.
Result<std::optional<UsageReport>> read_usage(RpcClient& lhashd, const Profile& profile) {
  UsageReport report;
  operators::UsageCall call;
  operators::UsageReply reply;
  do {
    TRY(lhashd.call(operators::USAGE, call, reply));
    ASSIGN(const Seal seal, check_seal(profile, reply.seal()));
    if (std::exchange(report.seal, seal) != seal && call.after_user() != 0) return std::nullopt;
    if (!reply.prune_error().empty()) report.prune_error = decode_error(reply.prune_error());
    for (const operators::UsageReply::User& user : reply.users()) {
      report.users.push_back({user.name(), user.is_removed(), amount_from(user.charged())});
      if (user.has_quota()) report.users.back().quota_bytes = user.quota_bytes();
      call.set_after_user(user.id());
    }
  } while (reply.more());
  if (reply.has_held()) {
    report.held = amount_from(reply.held());
    report.checkpoints = amount_from(reply.checkpoints());
    report.written_off = amount_from(reply.written_off());
  }
  return report;
}

}  // namespace

ServerKeys pinned_keys(const Profile& profile) {
  return {profile.credentials.site, profile.storaged.key, profile.lhashd.key};
}

Result<PruneReport> prune_site(const Env& env, const Profile& profile) {
  ASSIGN(const auto lhashd,
         connect_to(env, profile.credentials, profile.lhashd, env.clock.now() + kConnectTimeout));
  court::PruneReply reply;
  TRY(lhashd->call(court::PRUNE, lhash::Empty(), reply));
  ASSIGN(const Seal seal, check_seal(profile, reply.seal()));
  return PruneReport{reply.signatures_before(), reply.signatures_after(), reply.bytes_before(),
                     reply.bytes_after(), seal};
}

Result<UsageReport> fetch_usage(const Env& env, const Profile& profile) {
  ASSIGN(const auto lhashd,
         connect_to(env, profile.credentials, profile.lhashd, env.clock.now() + kConnectTimeout));
  for (int i = 0; i < kMostUsageTries; ++i) {
    ASSIGN(std::optional<UsageReport> report, read_usage(*lhashd, profile));
    if (report) return std::move(*report);
  }
  return fail(Errc::kBusy, "the ledger is pruned too often to list; raise prune-interval");
}

Status set_quota(LhashLine& lhashd, const std::string& user, std::optional<uint64_t> bytes) {
  operators::SetQuotaCall call;
  call.set_user(user);
  call.set_has_quota(bytes.has_value());
  call.set_quota_bytes(bytes.value_or(0));
  lhash::Empty reply;
  return lhashd.call(operators::SET_QUOTA, call, reply);
}

}  // namespace safius::tools
