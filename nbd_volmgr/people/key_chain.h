#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "common/statements/filegroup_key.h"
#include "nbd_volmgr/people/lhash_line.h"

// Each epoch of a filegroup has a box with the key of an earlier one. Any writer may have made that
// box, so a key counts only if it matches its epoch's commitment.
namespace safius {

namespace lhash {
class Filegroup;
}

// A filegroup's key for each epoch from 1, with gaps for those that do not open. It never ends in a
// gap.
using FilegroupKeys = std::vector<std::optional<SymmetricKey>>;

// The box for `epoch`, under its `key`, that holds the last of `earlier`.
std::string seal_earlier_key(const KeyEpoch& epoch, const SymmetricKey& key,
                             std::span<const std::optional<SymmetricKey>> earlier, Random& random);

// Adds to `keys` every key that the caller can get, up to the epoch of `filegroup`.
Result<FilegroupKeys> extend_keys(LhashLine& lhashd, const Credentials& self,
                                  const lhash::Filegroup& filegroup, FilegroupKeys keys);

// For the owner. Replaces boxes, so that each key that it can get leads to all earlier such keys.
// Returns those keys.
Result<FilegroupKeys> mend_key_chain(LhashLine& lhashd, const Credentials& self,
                                     const lhash::Filegroup& filegroup, Random& random);

}  // namespace safius
