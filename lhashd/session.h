#pragma once

#include <memory>

#include "common/wire/rpc_server.h"
#include "lhashd/core.h"

namespace safius::lhashd {

// Admits the keys that act for a user, and hands each frame of lhash.proto to its handler.
class LhashService final : public Service {
 public:
  explicit LhashService(Core& core) : core_(core) {}

  Status admit(const PublicKey& key) override;
  std::unique_ptr<ServerSession> open_session(std::shared_ptr<ClientLink> link) override;

 private:
  Core& core_;
};

}  // namespace safius::lhashd
