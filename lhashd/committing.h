#pragma once

#include "common/bytes.h"
#include "lhashd/core.h"

// COMMIT and DEPOSIT. Both are durable on success. kUnavailable leaves one in doubt until the mount
// attaches again; after any other error, nothing has changed.
namespace safius::lhashd {

Status commit(Core& core, Connection& connection, ByteView payload);
Status deposit(Core& core, Connection& connection, ByteView payload);

}  // namespace safius::lhashd
