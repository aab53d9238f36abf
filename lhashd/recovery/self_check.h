#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <optional>
#include <string>
#include <tuple>

#include "common/statements/mark.h"
#include "lhashd/journal.h"
#include "lhashd/periodic.h"

namespace safius::lhashd {

struct Notary;

// Whether the state in `journal`, which is in `era`, has all that the mark covered. A mark of an
// earlier era asks for nothing, as that era's loss is on record.
Result<bool> satisfies(Journal& journal, uint64_t era, const Mark& mark);

// Notices that lhashd's own state was rolled back, and then halts it: a halted lhashd answers only
// questions about itself, and signs nothing for storaged. It believes nothing but lhashd's own
// signature. Thread-safe; callers do not hold Core::mutex, except for check_serving().
class SelfCheck {
 public:
  explicit SelfCheck(Notary& notary);
  // A halt outlasts a restart.
  Status load();
  // Compares the state with storaged's chain, in the background.
  void start() { comparison_.wake(); }

  // kRolledBack, with the next step, while lhashd is halted.
  Status check_serving();
  // The same, unless a halted lhashd answers this method.
  Status check_method(uint16_t method);
  // Halts for good, ends every mount's connection, and returns check_serving()'s error.
  Failure halt_as_rolled_back(std::string_view how);
  // The same until the state is next opened, which it asks for.
  void halt_and_reopen();

  // Halts if the state does not satisfy the mark. Unless the state has been compared with
  // storaged's chain since the start, it first waits up to `patience` for another try.
  Status hear(const Mark& mark, Duration patience);
  // Signed. It syncs, unless nothing has happened since the last one.
  Result<std::string> issue_mark();
  uint64_t era() const;

  std::function<void()> reopen;  // set before the first call
  std::mutex accepting;          // held through each call of `accept-loss`

 private:
  void halt(const Error& reason);
  Status compare_with_chain();
  void try_comparison();

  Notary& notary_;
  const RunId run_;
  std::atomic<bool> is_halted_ = false;

  std::mutex issuing_;                               // guards the next two
  std::tuple<uint64_t, uint64_t, MountId> covered_;  // commits, rule changes and the last mount
  std::string mark_;

  std::mutex mutex_;
  std::condition_variable try_ended_;
  std::optional<Error> halt_;
  bool is_compared_ = false;
  uint64_t tries_begun_ = 0;
  uint64_t tries_ended_ = 0;
  Periodic comparison_;
};

}  // namespace safius::lhashd
