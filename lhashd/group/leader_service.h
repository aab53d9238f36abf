#pragma once

#include <memory>

#include "common/wire/rpc_server.h"
#include "lhashd/core.h"
#include "lhashd/group/log_keeper.h"

namespace safius::lhashd {

// Puts `inner` behind a gate, through which no call comes and no frame goes once the term has
// ended. The connection closes instead, so clients see an outage and never an error. It also
// answers the calls of group.proto.
std::unique_ptr<Service> make_leader_service(Service& inner, Core& core,
                                             const GroupJournal::Parts& parts, LogKeeper& keeper);

}  // namespace safius::lhashd
