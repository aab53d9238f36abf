#include "tools/recovery/acceptance.h"

#include "common/wire/lhash.pb.h"
#include "lhashd/recovery/fallback.h"
#include "tools/site/server_link.h"

namespace safius::tools {
namespace {

// lhashd takes no connections for a moment before and after it restarts the chain.
constexpr Duration kLongestSilence = std::chrono::seconds(30);
constexpr Duration kFollowUpPause = std::chrono::milliseconds(100);

Status call_lhashd(const Env& env, const Profile& profile, uint16_t method, const Message& call,
                   Message& reply) {
  ASSIGN(const auto link,
         connect_to(env, profile.credentials, profile.lhashd, env.clock.now() + kLongestSilence));
  return link->call(method, call, reply);
}

bool shows_restart(const Error& refusal) {
  return refusal.message.find(lhashd::kRestartingReason) != std::string::npos;
}

Result<recovery::Acceptance> have_lhashd_accept(const Env& env, const Profile& profile,
                                                bool allows_unproven) {
  recovery::AcceptLossCall call;
  call.set_unproven(allows_unproven);
  recovery::AcceptLossReply reply;
  if (const Status asked = call_lhashd(env, profile, recovery::ACCEPT_LOSS, call, reply); !asked) {
    if (!shows_restart(asked.error())) return Failure(asked.error());
    reply.set_is_restarting(true);
  }
  call.set_follows_up(true);
  for (Instant heard = env.clock.now(); reply.is_restarting();) {
    env.clock.sleep_for(kFollowUpPause);
    const Status asked = call_lhashd(env, profile, recovery::ACCEPT_LOSS, call, reply);
    if (asked || shows_restart(asked.error())) {
      heard = env.clock.now();
      continue;
    }
    const Errc code = asked.error().code;
    const bool may_pass = code == Errc::kUnavailable || code == Errc::kInterrupted;
    if (!may_pass || env.clock.now() > heard + kLongestSilence) {
      return fail(asked.error(), "the loss is not yet accepted, so run this again");
    }
  }
  return reply.acceptance();
}

}  // namespace

Result<AcceptedLoss> accept_loss(const Env& env, const Profile& profile, bool allows_unproven) {
  ASSIGN(recovery::Acceptance acceptance, have_lhashd_accept(env, profile, allows_unproven));
  Result<fsck::Report> repair = fsck::check(env, profile, {.repair = true});
  if (!repair) return fail(repair.error(), "the repair was cut short, so run this again");
  return AcceptedLoss{std::move(acceptance), std::move(*repair)};
}

Status end_acceptance(const Env& env, const Profile& profile) {
  lhash::Empty reply;
  return call_lhashd(env, profile, recovery::END_ACCEPTANCE, lhash::Empty(), reply);
}

}  // namespace safius::tools
