#pragma once

#include "lhashd/evidence.h"
#include "lhashd/notary/notary.h"

namespace safius::lhashd {

// Of the finding that scheduled prunes fail, which only one that works mends.
inline constexpr std::string_view kPruningTopic = "pruning";

struct Pruned {
  Evidence::Size before;
  Evidence::Size after;
};

// Seals the chain up to storaged's present head, in rounds, and drops the evidence under the seal.
// It takes Notary::mutex for each round. Errors are as Chain's; rounds that were finished stand,
// and the next call finishes one that was not.
Result<Pruned> prune(Notary& notary);

// Whether storaged says that its disk keeps it from writing. `safius status` shows that, and it is
// no ground for a finding. The caller holds Notary::mutex.
bool is_storaged_stuck(Notary& notary);

// The last steps of a round: makes sure that storaged has the ledger's seal, and then drops the
// evidence under it. The caller holds Notary::mutex.
Status deliver_seal(Notary& notary);

}  // namespace safius::lhashd
