#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "common/wire/rpc_server.h"
#include "lhashd/config.h"
#include "lhashd/level_journal.h"

namespace safius::lhashd {

struct Core;

// lhashd at work on one opening of a journal. It refers to the arguments of begin() until it is
// destroyed, which ends every connection.
class Run {
 public:
  struct Hooks {
    std::function<void()> reopen;  // asks for this run to be followed by another
    // Optional. Gives what faces the clients in the service's place.
    std::function<std::unique_ptr<Service>(Service&, Core&)> wrap_service;
  };

  static Result<std::unique_ptr<Run>> begin(const Env& env, const Config& config,
                                            const Credentials& self,
                                            std::unique_ptr<CuttableJournal> journal,
                                            const Hooks& hooks);
  ~Run();

  std::vector<Endpoint> endpoints() const;
  // Before a clean stop: takes a last checkpoint, if they are on schedule.
  void finish();

 private:
  struct Parts;
  Run();
  const std::unique_ptr<Parts> parts_;
};

}  // namespace safius::lhashd
