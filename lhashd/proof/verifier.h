#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "lhashd/proof/proof.h"
#include "lhashd/proof/public_keys.h"

// Checks proofs. Nothing here does I/O, or trusts anything but the public keys.
namespace safius {

struct Verdict {
  Offence offence = Offence::kLostBlock;
  std::vector<std::string> guilty;  // users' names, and kStoragedName
  std::string explanation;          // in plain sentences
  // What it is about, as far as the proof says; otherwise zeros.
  BlockRef block;
  bool is_one_of = false;  // the proof shows that one of `guilty` is, and not which
};

// The verdict that a proof file carries. Any error means that it proves nothing.
Result<Verdict> verify_proof(const PublicKeys& keys, std::string_view bytes);

// The same, for whoever draws a proof up: `sealed` stands in for the history's rows, and the caller
// then witnesses exactly those that it was asked for.
Result<Verdict> examine_proof(const PublicKeys& keys, const Proof& proof,
                              const LedgerDraft::Source& sealed);

}  // namespace safius
