#pragma once

#include <memory>
#include <vector>

#include "common/os/env.h"
#include "storaged/config.h"

namespace safius::storaged {

// The storage server. It serves from start() until it is destroyed, and the parts of `env` must
// outlive it.
class Server {
 public:
  // Recovers the store first, so it can take a while after a crash or with the index gone.
  static Result<std::unique_ptr<Server>> start(const Env& env, const Config& config);
  // Ends all connections. Whatever has been granted is durable already.
  ~Server();

  // With the real ports.
  std::vector<Endpoint> endpoints() const;

 private:
  struct Impl;
  explicit Server(std::unique_ptr<Impl> impl);
  std::unique_ptr<Impl> impl_;
};

}  // namespace safius::storaged
