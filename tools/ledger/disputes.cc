#include "tools/ledger/disputes.h"

#include "common/wire/court.pb.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "lhashd/proof/proof.h"

namespace safius::tools {
namespace {

constexpr int kMostClaimTries = 32;

Result<Ruling> send_dispute(LhashLine& lhashd, const court::DisputeCall& call) {
  court::DisputeReply reply;
  TRY(lhashd.call(court::DISPUTE, call, reply));
  if (!court::DisputeReply::Outcome_IsValid(reply.outcome())) {
    return fail(Errc::kUnsupported, "lhashd's ruling is of an unknown kind; upgrade this program");
  }
  Ruling ruling{static_cast<Ruling::Outcome>(reply.outcome()),
                {},
                {reply.sequence(), Digest::parse(reply.grant_digest()).value_or(Digest{})},
                {reply.charged().begin(), reply.charged().end()}};
  if (ruling.outcome == Ruling::Outcome::kFault) {
    ruling.findings.push_back(Finding::from_wire(reply.finding()));
  }
  return ruling;
}

}  // namespace

Result<Ruling> ask_about(LhashLine& lhashd, const std::optional<Address>& block) {
  court::DisputeCall call;
  if (block) call.set_address(block->str());
  return send_dispute(lhashd, call);
}

Result<ClaimRuling> make_claim(LhashLine& lhashd, const Credentials& self, ClaimKind kind,
                               const Address& block) {
  ASSIGN(const OwnUser user, fetch_own_user(lhashd));
  for (int tries = 1;; ++tries) {
    ASSIGN(Ruling answer, ask_about(lhashd, block));
    // No block is owed at the start of the chain, so a claim there could convict an honest user.
    if (answer.position == Position{}) return ClaimRuling{std::move(answer)};
    const Claim claim{user.id, self.identity.public_key(), kind, block, answer.position};
    court::DisputeCall call;
    call.set_claim(std::string(Signed::sign(claim.encode(self.site), self.identity).bytes()));
    Result<Ruling> ruling = send_dispute(lhashd, call);
    if (!ruling && ruling.error().code == Errc::kStale && tries < kMostClaimTries) continue;
    TRY(ruling);
    if (ruling->position == Position{}) return ClaimRuling{std::move(*ruling)};
    const bool is_true =
        ruling->findings.empty() || ruling->findings.front().kind != name_of(Offence::kFalseClaim);
    return ClaimRuling{std::move(*ruling), is_true};
  }
}

Result<OwnUser> fetch_own_user(LhashLine& lhashd) {
  people::WhoAmIReply reply;
  TRY(lhashd.call(people::WHO_AM_I, lhash::Empty(), reply));
  return OwnUser{UserId{reply.party().user()}, reply.party().name()};
}

}  // namespace safius::tools
