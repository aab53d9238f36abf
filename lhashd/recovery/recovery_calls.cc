#include "lhashd/recovery/recovery_calls.h"

#include "common/wire/lhash.pb.h"
#include "lhashd/notary/notary.h"
#include "lhashd/recovery/acceptance.h"
#include "lhashd/recovery/self_check.h"

namespace safius::lhashd {
namespace {

constexpr uint32_t kMostPatienceMs = 60'000;

Result<recovery::ShowMarkReply> answer_mark(const RoutedCall& call,
                                            const recovery::ShowMarkCall& shown) {
  Core& core = call.core;
  SelfCheck& self_check = *core.notary->self_check;
  ASSIGN(const Mark mark,
         Mark::verify(core.config.site, core.self.identity.public_key(), shown.mark()));
  TRY(self_check.hear(mark,
                      std::chrono::milliseconds(std::min(shown.patience_ms(), kMostPatienceMs))));
  recovery::ShowMarkReply reply;
  reply.set_era(self_check.era());
  if (!shown.wants_mark()) return reply;
  reply.set_latest_grant(core.evidence.latest().grant);
  ASSIGN(*reply.mutable_mark(), self_check.issue_mark());
  return reply;
}

Result<recovery::AcceptLossReply> answer_acceptance(const RoutedCall& call,
                                                    const recovery::AcceptLossCall& wanted) {
  return accept_loss(call.core, wanted);
}

Result<lhash::Empty> answer_ending(const RoutedCall& call, const lhash::Empty&) {
  TRY(end_acceptance(call.core));
  return lhash::Empty();
}

constexpr std::array<Route, 3> kRecoveryRoutes = {{
    {recovery::SHOW_MARK, "SHOW_MARK", Audience::kUser, answer_with<answer_mark>},
    {recovery::ACCEPT_LOSS, "ACCEPT_LOSS", Audience::kAdministratorKey,
     answer_with<answer_acceptance>},
    {recovery::END_ACCEPTANCE, "END_ACCEPTANCE", Audience::kAdministratorKey,
     answer_with<answer_ending>},
}};

}  // namespace

std::span<const Route> recovery_routes() { return kRecoveryRoutes; }

}  // namespace safius::lhashd
