#pragma once

#include <optional>
#include <span>
#include <utility>

#include "lhashd/proof/verifier.h"

namespace safius {

// One proof being checked, with the steps that several offences share.
class Hearing {
 public:
  // The arguments must outlive it.
  Hearing(const PublicKeys& public_keys, const Proof& its_proof, const LedgerDraft::Source& sealed)
      : keys(public_keys), proof(its_proof), ledger(public_keys.servers.site, sealed) {}

  // kInvalid unless the proof has this many exhibits.
  Status expect_exhibits(size_t count) const;
  // The same, and unless it has no history.
  Status expect_only_exhibits(size_t count) const;

  // An exhibit that `signer` must have signed, and its digest.
  template <typename Statement>
  Result<std::pair<Statement, Digest>> exhibit(size_t index, const PublicKey& signer) const {
    ASSIGN(const Signed bytes, Signed::parse(proof.exhibits[index]));
    ASSIGN(Statement statement, Statement::verify(keys.servers.site, signer, bytes));
    return std::pair(std::move(statement), bytes.digest());
  }

  // Runs `ledger` from the history's seal over `links`, which must follow it and break no rule.
  // Returns where they end.
  Result<Position> replay(std::span<const Receipt> links, const LedgerScope& scope);
  // A block's entry after the whole history, which must end at `end`.
  Result<LedgerEntry> entry_at(const Position& end, const Address& block);
  Status replay_to(const Position& end, const LedgerScope& scope);

  const PublicKeys& keys;
  const Proof& proof;
  LedgerDraft ledger;
};

// kInvalid, for sound evidence that shows no offence.
Failure no_offence(std::string_view why);

}  // namespace safius
