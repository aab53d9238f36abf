#pragma once

#include <cstdint>

#include "common/wire/lhash.pb.h"
#include "lhashd/core.h"

// How a mount gets its locks back after a broken connection or a restart of lhashd.
namespace safius::lhashd {

// Posts the reply. In the grace period it may first wait for mounts with better claims.
Status reclaim(Core& core, Connection& connection, uint32_t id, const lhash::ReclaimCall& call);

// The caller of these holds Core::mutex.

// Gives a lease to each mount that may have had one, and waits for their claims.
void begin_grace(Core& core);
// The grace period ends with the last mount that it waits for. One that has not reclaimed must be
// durably in doubt, recovered or retired, or its claims could win after another restart.
void stop_awaiting(Core& core, MountId mount);

}  // namespace safius::lhashd
