#include "common/statements/filegroup_key.h"

#include "common/crypto/hash.h"

namespace safius {

Digest KeyEpoch::commitment(const SymmetricKey& key) const {
  return sha256({bytes_of(context(Kind::kKeyCommitment)), key.view()});
}

}  // namespace safius
