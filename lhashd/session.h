#pragma once

#include <memory>

#include "common/wire/lhash.pb.h"
#include "common/wire/rpc_server.h"
#include "lhashd/core.h"

namespace safius::lhashd {

// What STATUS tells the administrator. The caller holds no lock.
Result<lhash::StatusReply> site_status(Core& core);

// Admits the keys that have a role, hands each frame of lhash.proto and people.proto to its
// handler, and records what is denied as an incident.
class LhashService final : public Service {
 public:
  explicit LhashService(Core& core) : core_(core) {}

  Status admit(const PublicKey& key) override;
  UserId user_of(const PublicKey& key) override;
  std::unique_ptr<ServerSession> open_session(std::shared_ptr<ClientLink> link) override;

 private:
  Core& core_;
};

}  // namespace safius::lhashd
