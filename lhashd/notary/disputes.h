#pragma once

#include "lhashd/notary/notary.h"

// Each of these takes Notary::mutex. What storaged did wrong, silence included, comes back as a
// finding; an error is lhashd's own.
namespace safius::lhashd {

inline constexpr size_t kMaxFalseClaimsOfUser = 64;

struct Ruling {
  // With the numbers of court.proto.
  enum class Outcome : uint8_t { kFault = 0, kIntact = 1, kNotOwed = 2, kWrittenOff = 3 };

  Outcome outcome = Outcome::kFault;
  Finding finding;  // with kFault
  Position position;
  LedgerEntry entry;  // the block's, at `position`
};

// Whether storaged's chain still has all that lhashd holds of it.
Result<Ruling> judge_chain(Notary& notary);
// Whether storaged owes the block, and has it.
Result<Ruling> judge_block(Notary& notary, const Address& block);
// A false claim is a verdict against its user, and a true one is judged as its block. The statement
// must have been verified. kStale if its position is pruned, and kInvalid if it is not in the
// chain.
Result<Ruling> judge_claim(Notary& notary, const Claim& claim, const Signed& statement);

// Keeps proofs short: prunes, if the evidence has grown past 1 MiB and storaged goes along.
void prune_if_long(Notary& notary);

}  // namespace safius::lhashd
