#pragma once

#include "common/wire/recovery.pb.h"
#include "lhashd/core.h"

// The parts of `accept-loss` that a running lhashd does; fallback.h has the other. Each step is
// recorded before it is taken, so the next call goes on from a crash. The caller holds no lock.
namespace safius::lhashd {

// kNotFound if the chain and the store are sound and no finding is open, and kNotPermitted if a
// finding has no proof and the call does not allow that. Neither changes anything but the findings.
Result<recovery::AcceptLossReply> accept_loss(Core& core, const recovery::AcceptLossCall& call);
// The caller has the report, and has repaired what it can.
Status end_acceptance(Core& core);

}  // namespace safius::lhashd
