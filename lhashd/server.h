#pragma once

#include <memory>
#include <vector>

#include "common/os/env.h"
#include "common/result.h"
#include "lhashd/config.h"

namespace safius::lhashd {

// Durably makes the state of a new site, in which user 1, `admin`, has these keys. It needs only
// the site, identity and state directory of `config`. kExists if there is a state already.
Status initialise(const Env& env, const Config& config, const PublicKey& admin_key,
                  const WrappingKey& admin_wrapping_key);

// A running lhashd. storaged need not be up. Thread-safe. Destroying it ends every connection, and
// writes nothing but the latest incidents and, if they are on schedule, a last checkpoint.
//
// After a failed write it refuses with kUnavailable whatever needs another. Once the disk takes
// writes again it restarts itself, on the same endpoints.
class Server {
 public:
  // kNotFound without a state, kBusy if another lhashd has it open, kUnsupported for another format
  // and kInvalid for the state of another site or key.
  static Result<std::unique_ptr<Server>> start(const Env& env, const Config& config);
  ~Server();

  std::vector<Endpoint> endpoints() const;

 private:
  class Impl;
  explicit Server(std::unique_ptr<Impl> impl);
  std::unique_ptr<Impl> impl_;
};

}  // namespace safius::lhashd
