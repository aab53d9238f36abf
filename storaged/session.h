#pragma once

#include <memory>

#include "common/wire/rpc_server.h"
#include "storaged/store.h"

namespace safius::storaged {

// Answers the calls of storage.proto from `store`, which must outlive it.
std::unique_ptr<Service> make_service(Store& store);

}  // namespace safius::storaged
