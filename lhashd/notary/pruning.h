#pragma once

#include "lhashd/evidence.h"
#include "lhashd/notary/notary.h"

namespace safius::lhashd {

struct Pruned {
  Evidence::Size before;
  Evidence::Size after;
};

// Seals the chain up to storaged's present head, in rounds, and drops the evidence under the seal.
// It takes Notary::mutex for each round. Errors are as Chain's; rounds that were finished stand,
// and the next call finishes one that was not.
Result<Pruned> prune(Notary& notary);

// The last steps of a round: makes sure that storaged has the ledger's seal, and then drops the
// evidence under it. The caller holds Notary::mutex.
Status deliver_seal(Notary& notary);

}  // namespace safius::lhashd
