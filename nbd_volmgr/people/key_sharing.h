#pragma once

#include <functional>
#include <string>

#include "common/statements/filegroup_key.h"
#include "nbd_volmgr/filegroup.h"
#include "nbd_volmgr/people/lhash_line.h"

namespace safius {

namespace people {
class Recipient;
}

// kCorrupt unless `wrapped` opens, and to the key that the commitment stands for.
Result<SymmetricKey> open_wrap(const Identity& self, const KeyEpoch& epoch,
                               std::string_view commitment, std::string_view wrapped);
Result<std::string> wrap_for(const people::Recipient& recipient, const KeyEpoch& epoch,
                             const SymmetricKey& key, Random& random);
// Runs `attempt` again, a bounded number of times, while it gives kStale.
Status retry_while_stale(const std::function<Status()>& attempt);

// Hands filegroup keys to those who should have them. Neither server ever sees one. Each call
// starts again by itself if the members or the epoch change under it.
struct KeySharing {
  LhashLine& lhashd;
  const Credentials& self;
  Random& random;

  // Adds, changes or, with Access::kNone, removes a member. After a removal it starts the next
  // epoch, if the caller may write.
  Status set_member(FilegroupId filegroup, const std::string& user, Access access) const;
  // For the owner. Ends the epoch, starts the next, and mends the chain of earlier keys.
  Status rotate(FilegroupId filegroup) const;
  // Starts the next epoch if the last one has ended and the caller may write.
  Status start_epoch_if_due(FilegroupId filegroup) const;
  // Wraps every key that the caller has to another key of the same user.
  Status share_all_with(const PublicKey& key, const WrappingKey& wrapping_key) const;
};

}  // namespace safius
