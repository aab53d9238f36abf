#pragma once

#include <memory>
#include <vector>

#include "common/statements/request.h"
#include "common/wire/rpc_client.h"
#include "common/wire/secure.h"

namespace safius {

// Whether the stream's signer marked it as one that frees what others left behind. Such a free
// says nothing of who stored the block, so it never convicts its signer alone.
bool is_repair_stream(const Nonce& nonce);

// A stream of frees alone, with no mount and no log: what it fails to free is found again. It
// connects when it first sends, and is of no use after a failure. Not thread-safe.
class RepairStream {
 public:
  // `self` must outlive it.
  RepairStream(const Env& env, const Credentials& self, UserId user, Peer storaged);

  // Sends a batch whenever one is full.
  Status free_block(const BlockRef& block, uint32_t count);
  // Returns once storaged has granted every free so far.
  Status flush();

 private:
  Status connect();

  const Env env_;
  const Credentials& self_;
  const Peer storaged_;
  Request request_;
  std::unique_ptr<RpcClient> connection_;
};

}  // namespace safius
