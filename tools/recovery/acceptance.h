#pragma once

#include "common/wire/recovery.pb.h"
#include "tools/fsck/fsck.h"

namespace safius::tools {

struct AcceptedLoss {
  recovery::Acceptance acceptance;
  fsck::Report repair;
};

// Has lhashd accept the loss, waits while it restarts the chain, and then repairs what the
// profile's user can read. After a failure it is run again. The acceptance stays open until
// end_acceptance(), so that its report cannot be lost.
Result<AcceptedLoss> accept_loss(const Env& env, const Profile& profile, bool allows_unproven);
Status end_acceptance(const Env& env, const Profile& profile);

}  // namespace safius::tools
