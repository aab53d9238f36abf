#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <optional>

#include "lhashd/notary/chain.h"
#include "lhashd/periodic.h"

namespace safius::lhashd {

// The parts of lhashd that hold storaged to account, for one opening of the journal. The functions
// of pruning.h and disputes.h work on it.
struct Notary {
  // Opens STATE/ledger. `core` must outlive the result.
  static Result<std::unique_ptr<Notary>> open(Core& core);
  Notary(Core& its_core, std::unique_ptr<SealedLedger> its_ledger);
  ~Notary();

  // Prunes on the schedule of the Config from now on.
  void start_schedule();
  // Chain::append(), under the mutex.
  Status order(Order order);

  Core& core;
  const std::unique_ptr<SealedLedger> ledger;
  Findings findings;
  Court court;
  // Guards `chain`, and keeps the ledger still. It is held across calls to storaged, and never
  // taken under one of Core's.
  std::mutex mutex;
  Chain chain;
  std::atomic<uint64_t> last_prune_seconds = 0;
  std::optional<Periodic> schedule;
};

}  // namespace safius::lhashd
