#pragma once

#include <string>

#include "lhashd/proof/verifier.h"
#include "nbd_volmgr/people/lhash_line.h"

// What an outsider needs to check a proof, and the check.
namespace safius::tools {

// The servers' keys are those that the profile pins.
Result<PublicKeys> fetch_public_keys(LhashLine& lhashd, const Profile& profile);

// Reads the two files and nothing else. Any error means that nothing is proved.
Result<Verdict> verify_proof_file(Disk& disk, const std::string& keys_file,
                                  const std::string& proof_file);

}  // namespace safius::tools
