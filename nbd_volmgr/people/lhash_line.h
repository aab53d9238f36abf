#pragma once

#include <memory>

#include "common/wire/rpc_client.h"
#include "nbd_volmgr/profile.h"

namespace safius {

// A way to call lhashd, for code that serves both a fileserver and a command.
class LhashLine {
 public:
  virtual ~LhashLine() = default;

  virtual Status call(uint16_t method, const Message& header, Message& reply,
                      const Payload& payload = {}) = 0;
};

// One connection with no mount. It does not reconnect.
Result<std::unique_ptr<LhashLine>> connect_to_lhashd(const Env& env, const Credentials& self,
                                                     const Peer& lhashd);

}  // namespace safius
