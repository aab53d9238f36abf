#include "lhashd/proof/hearing.h"

namespace safius {

Failure no_offence(std::string_view why) {
  return fail(Errc::kInvalid, "the evidence shows no offence: {}", why);
}

Status Hearing::expect_exhibits(size_t count) const {
  if (proof.exhibits.size() == count) return {};
  return fail(Errc::kInvalid, "the proof has {} exhibits, and needs {}", proof.exhibits.size(),
              count);
}

Status Hearing::expect_only_exhibits(size_t count) const {
  if (proof.history.empty()) return expect_exhibits(count);
  return fail(Errc::kInvalid, "the proof has a history, and needs none");
}

Result<Position> Hearing::replay(std::span<const Receipt> links, const LedgerScope& scope) {
  ASSIGN(const Seal seal, Seal::verify_countersigned(keys.servers, proof.history.seal));
  Position position = seal.position;
  for (const Receipt& receipt : links) {
    ASSIGN(const CheckedLink link, check_next_link(keys.servers, position, receipt));
    ASSIGN(const auto breach, apply_to_ledger(ledger, link.subject, scope));
    if (breach) {
      return fail(Errc::kInvalid, "grant {} in the proof's history breaks a rule: {}",
                  link.grant.sequence, breach->error.message);
    }
    position = link.position;
  }
  return position;
}

Status Hearing::replay_to(const Position& end, const LedgerScope& scope) {
  ASSIGN(const Position reached, replay(proof.history.links, scope));
  if (reached == end) return {};
  return fail(Errc::kInvalid, "the proof's history does not end at the grant {} that is cited",
              end.sequence);
}

Result<LedgerEntry> Hearing::entry_at(const Position& end, const Address& block) {
  TRY(replay_to(end, {false, block}));
  return ledger.entry(block);
}

}  // namespace safius
