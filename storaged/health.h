#pragma once

#include <atomic>
#include <mutex>
#include <string>

#include "storaged/compactor.h"

namespace safius::storaged {

// Knows whether the disk keeps the store from granting, and notices when that is over. A store that
// is full only as far as its reserve is healthy, since deleting works. Thread-safe.
class Health {
 public:
  Health(PackStore& packs, const Config& config, const Sizing& sizing, const PackLog& log,
         IndexKeeper& keeper, const Space& space, Compactor& compactor);

  // Hears of any work that failed.
  void suspect(const Error& error);
  // Gives the reason why the store is stuck, and logs each change of it. It writes to the disk only
  // from a suspicion until such a write succeeds.
  Status check();

 private:
  Status check_room();
  Status check_writes();

  PackStore& packs_;
  const Config& config_;
  const Sizing& sizing_;
  const PackLog& log_;
  IndexKeeper& keeper_;
  const Space& space_;
  Compactor& compactor_;

  std::atomic<bool> is_suspect_ = false;
  std::mutex mutex_;
  std::string last_fault_;
};

}  // namespace safius::storaged
