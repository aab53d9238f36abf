#pragma once

#include <memory>

#include "common/wire/rpc_client.h"
#include "common/wire/secure.h"

namespace safius::tools {

// A connection for calls that need no fileserver and carry no payload.
inline Result<std::unique_ptr<RpcClient>> connect_to(const Env& env, const Credentials& self,
                                                     const Peer& server, Instant deadline) {
  ASSIGN(std::unique_ptr<Stream> stream, connect_secure(env, self, server, deadline));
  return std::make_unique<RpcClient>(env, std::move(stream), 0,
                                     RpcClient::Handlers{[](const Frame&) {}, [](const Error&) {}});
}

}  // namespace safius::tools
