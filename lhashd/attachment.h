#pragma once

#include <cstdint>

#include "common/wire/lhash.pb.h"
#include "lhashd/core.h"

// How a mount comes to a connection, keeps its lease, and leaves.
namespace safius::lhashd {

// These two sync, and attach() may wait for up to a lease.
Result<lhash::AttachReply> attach(Core& core, Connection& connection,
                                  const lhash::AttachCall& call);
Status retire(Core& core, Connection& connection);
// Durably forgets a mount that has no orphans, and unbinds `connection` from it. The caller owns
// its `busy` flag, and holds no lock.
Status end_mount(Core& core, Mount& mount, Connection* connection = nullptr);

Status renew(Core& core, Connection& connection, const lhash::RenewCall& call);
// The connection has ended. Its mount keeps its lease and its locks.
void close_connection(Core& core, Connection& connection);

// Ends the mount's connection, if it has one, and drops its waiting calls. The caller holds
// Core::mutex.
void disconnect(Core& core, Mount& mount);

}  // namespace safius::lhashd
