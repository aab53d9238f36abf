#include "lhashd/notary/disputes.h"

#include "common/crypto/hash.h"
#include "common/limits.h"
#include "common/log.h"
#include "lhashd/core.h"
#include "lhashd/notary/pruning.h"

namespace safius::lhashd {
namespace {

using Outcome = Ruling::Outcome;

Result<Ruling> fault(Result<Finding> finding, Ruling ruling = {}) {
  ruling.outcome = Outcome::kFault;
  ASSIGN(ruling.finding, std::move(finding));
  return ruling;
}

// Makes a ruling of the finding behind one of Chain's errors.
Result<Ruling> rule_on(Notary& notary, const Error& error) {
  if (error.code == Errc::kUnavailable && notary.core.journal.writable()) {
    return fault(notary.court.note_silence(error));
  }
  const bool went_back = error.code == Errc::kRolledBack;
  if (!went_back && error.code != Errc::kCorrupt) return Failure(error);
  for (const Offence offence : {Offence::kRollback, Offence::kFork, Offence::kIllegalGrant,
                                Offence::kForgedLink, Offence::kLostLink}) {
    if (went_back != (offence == Offence::kRollback || offence == Offence::kFork)) continue;
    ASSIGN(auto finding, notary.findings.find(name_of(offence)));
    if (finding && finding->state == FindingState::kOpen) return fault(std::move(*finding));
  }
  return Failure(error);
}

Result<Ruling> or_finding(Notary& notary, Result<Ruling> ruling) {
  if (!ruling) return rule_on(notary, ruling.error());
  TRY(notary.findings.settle(kUnresponsive, {}, FindingState::kMended));
  return ruling;
}

Result<Ruling> look_up_block(Notary& notary, const Address& block, uint64_t sequence) {
  LedgerDraft draft = notary.ledger->draft();
  Ruling ruling;
  ASSIGN(ruling.position, notary.chain.run(draft, {false, block}, sequence));
  ASSIGN(ruling.entry, draft.entry(block));
  ruling.outcome = ruling.entry.empty()            ? Outcome::kNotOwed
                   : ruling.entry.is_written_off() ? Outcome::kWrittenOff
                                                   : Outcome::kIntact;
  return ruling;
}

bool is_block(const SiteId& site, const Address& address, ByteView bytes) {
  return !bytes.empty() && bytes.size() <= kMaxBlockBytes &&
         addresses_of(site, {&bytes, 1}).front() == address;
}

Result<Ruling> hear_block(Notary& notary, const Address& block) {
  Result<Chain::Answer> about_block = notary.chain.challenge(block);
  // An outage that has just ended says nothing about the block.
  if (!about_block && about_block.error().code == Errc::kUnavailable) {
    TRY(notary.chain.challenge());
    about_block = notary.chain.challenge(block);
  }
  if (!about_block && about_block.error().code != Errc::kUnavailable) {
    return Failure(about_block.error());
  }
  // storaged may answer for its chain where it cannot for a block.
  Position head = about_block ? about_block->testimony.head : Position{};
  if (!about_block) {
    ASSIGN(const Chain::Answer about_chain, notary.chain.challenge());
    head = about_chain.testimony.head;
  }
  ASSIGN(Ruling ruling, look_up_block(notary, block, head.sequence));
  const std::string topic = block.str();
  if (ruling.outcome != Outcome::kIntact ||
      (about_block && is_block(notary.core.config.site, block, about_block->payload.view()))) {
    TRY(notary.findings.settle(kUnresponsive, topic, FindingState::kMended));
    if (ruling.outcome == Outcome::kIntact) {
      TRY(notary.findings.settle(name_of(Offence::kLostBlock), topic, FindingState::kMended));
    }
    return ruling;
  }
  Error cause = about_block
                    ? Error{Errc::kUnavailable, "it says that it has the block, and keeps it back"}
                    : about_block.error();
  if (about_block && about_block->testimony.found.bytes != block.bytes) {
    Result<History> history = notary.chain.history(head.sequence);
    if (history) {
      TRY(notary.findings.settle(kUnresponsive, topic, FindingState::kMended));
      Proof proof{Offence::kLostBlock, {about_block->statement}, std::move(*history)};
      return fault(notary.court.convict(std::move(proof), topic), ruling);
    }
    if (history.error().code != Errc::kLimit) return Failure(history.error());
    cause.message = "it denies the block, but has left too much unpruned for a proof";
  }
  const Reference& owner = ruling.entry.owner();
  return fault(
      notary.court.note_silence(cause, {block, ruling.entry.size(), owner.inode, owner.filegroup}),
      ruling);
}

Result<Ruling> hear_claim(Notary& notary, const Claim& claim, const Signed& statement) {
  if (claim.position.sequence < notary.ledger->seal().position.sequence) {
    return fail(Errc::kStale, "grant {} has been pruned; make the claim again",
                claim.position.sequence);
  }
  ASSIGN(const Chain::Answer answer, notary.chain.challenge());
  const uint64_t sequence = std::min(claim.position.sequence, answer.testimony.head.sequence);
  ASSIGN(const Ruling ruling, look_up_block(notary, claim.block, sequence));
  if (ruling.position != claim.position) {
    return fail(Errc::kInvalid, "the claim cites a grant that is not in the chain");
  }
  Proof proof{Offence::kFalseClaim, {std::string(statement.bytes())}};
  ASSIGN(proof.history, notary.chain.history(sequence));
  const std::string topic = ByteWriter().put(claim.user).put(claim.kind).put(claim.block).take();
  Result<Finding> finding = notary.court.convict(std::move(proof), topic, FindingState::kClosed);
  if (finding || finding.error().code != Errc::kInvalid) return fault(std::move(finding), ruling);
  return hear_block(notary, claim.block);
}

}  // namespace

void prune_if_long(Notary& notary) {
  if (notary.core.evidence.size().bytes <= kMiB) return;
  if (const Result<Pruned> pruned = prune(notary); !pruned) {
    log::debug("pruning before a dispute failed: {}", pruned.error().message);
  }
}

Result<Ruling> judge_chain(Notary& notary) {
  const std::lock_guard lock(notary.mutex);
  return or_finding(notary, [&]() -> Result<Ruling> {
    const uint64_t held = notary.core.evidence.latest().sequence;
    ASSIGN(const Chain::Answer answer, notary.chain.challenge());
    const Position& head = answer.testimony.head;
    if (head.sequence > held) TRY(notary.chain.link(held + 1, head.sequence));
    TRY(notary.findings.settle(name_of(Offence::kRollback), {}, FindingState::kMended));
    return Ruling{.outcome = Outcome::kIntact, .position = head};
  }());
}

Result<Ruling> judge_block(Notary& notary, const Address& block) {
  if (block == Address{}) return fail(Errc::kInvalid, "no block has the address 0");
  prune_if_long(notary);
  const std::lock_guard lock(notary.mutex);
  return or_finding(notary, hear_block(notary, block));
}

Result<Ruling> judge_claim(Notary& notary, const Claim& claim, const Signed& statement) {
  if (claim.block == Address{}) return fail(Errc::kInvalid, "no block has the address 0");
  const std::lock_guard lock(notary.mutex);
  ASSIGN(const size_t false_claims,
         notary.findings.count_topics(name_of(Offence::kFalseClaim),
                                      ByteWriter().put(claim.user).take()));
  if (false_claims >= kMaxFalseClaimsOfUser) {
    return fail(Errc::kLimit, "this user has made {} false claims, and may make no more",
                false_claims);
  }
  return or_finding(notary, hear_claim(notary, claim, statement));
}

}  // namespace safius::lhashd
