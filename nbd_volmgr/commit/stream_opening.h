#pragma once

#include "common/wire/rpc_client.h"
#include "nbd_volmgr/blocks/witness.h"
#include "nbd_volmgr/commit/local_log.h"
#include "nbd_volmgr/profile.h"

namespace safius {

// Opens the log's stream on a new connection, which fences the stream's earlier one, and checks
// that storaged has forgotten nothing (kRolledBack). Returns the stream's last batch, if any.
Result<std::optional<Receipt>> open_stream(RpcClient& storaged, const Profile& profile,
                                           LocalLog& log, Witness& witness, Instant deadline);

// Brings a dead fileserver's log up to the stream's last batch. A request is sent only once the one
// before is durable in the log, so the log can lack that batch and the grant before it, and no
// more. kStale if it lacks more.
Status catch_up(LocalLog& log, const SiteId& site, const std::optional<Receipt>& last_batch);

}  // namespace safius
