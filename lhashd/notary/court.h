#pragma once

#include <functional>
#include <string>
#include <vector>

#include "common/ledger/sealed_ledger.h"
#include "lhashd/notary/findings.h"
#include "lhashd/proof/verifier.h"

namespace safius::lhashd {

struct Core;

ServerKeys server_keys(const Core& core);
// Visits every key that has acted for a user, from above `after` on, until `visit` returns false.
Status scan_signers(
    Journal& journal, const PublicKey& after,
    const std::function<bool(const PublicKey&, UserId, const std::string& name)>& visit);
// All who could ever write to the filegroup, by rising id. It reads every rule change.
Result<std::vector<UserId>> writers_ever(Core& core, FilegroupId filegroup);

// Turns evidence into findings. It records no verdict that the offline verifier would not reach.
// Thread-safe, but the ledger must stand still while a proof with a history is being drawn up.
class Court {
 public:
  // The arguments must outlive it.
  Court(Core& core, SealedLedger& ledger, Findings& findings)
      : core_(core), ledger_(ledger), findings_(findings) {}

  // Adds the witnesses to the history, which starts at the ledger's seal, and records the verdict.
  // kInvalid if the evidence shows no offence.
  Result<Finding> convict(Proof proof, std::string topic = {},
                          FindingState state = FindingState::kOpen);
  // Records that storaged did not answer as it must, about a block or about anything.
  Result<Finding> note_silence(const Error& error, const BlockRef& block = {});

 private:
  Result<PublicKeys> public_keys();

  Core& core_;
  SealedLedger& ledger_;
  Findings& findings_;
};

// The error for work that a finding stops: kRolledBack for a rollback or a fork, else kCorrupt.
Failure stopped_by(const Result<Finding>& finding);

}  // namespace safius::lhashd
