#pragma once

#include <string_view>

#include "common/os/env.h"
#include "common/wire/secure.h"
#include "lhashd/config.h"
#include "lhashd/journal.h"

namespace safius::lhashd {

// The reason that callers are given meanwhile. A refused handshake has no code to tell it from an
// outage.
inline constexpr std::string_view kRestartingReason = "the chain is restarting after accept-loss";

// Does the part of `accept-loss` that needs lhashd to itself, if the journal says that it is due.
// It restarts the chain from all that lhashd holds of it, writes off what the store lacks, and
// moves each inode that has lost its block to the latest version that the store has.
//
// It comes before anything else uses the journal, and turns callers away meanwhile. If storaged
// does not go along, the cause is recorded and the work stays due. An error is lhashd's own.
Status restart_if_accepted(const Env& env, const Config& config, const Credentials& self,
                           Journal& journal);

}  // namespace safius::lhashd
