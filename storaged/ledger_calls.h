#pragma once

#include <string_view>

#include "common/wire/rpc_server.h"
#include "storaged/store.h"

// The calls of ledger.proto. Thread-safe.
namespace safius::storaged {

bool is_ledger_call(uint16_t method);
std::string_view name_of_ledger_call(uint16_t method);
// As ServerSession::handle(). kDenied for any key but lhashd's.
Status answer_ledger_call(Store& store, ClientLink& link, const Frame& frame, Turn& turn);

}  // namespace safius::storaged
