#pragma once

#include <cstdint>
#include <limits>
#include <string>

#include "common/statements/dispute.h"
#include "lhashd/notary/court.h"
#include "lhashd/storage_line.h"

namespace safius::lhashd {

// lhashd's hold on storaged's chain past the seal. It fetches the links that nobody handed in, and
// takes whatever is wrong with them to the Court. Not thread-safe.
//
// An error is kCorrupt or kRolledBack after a finding, and kUnavailable if storaged gave no answer
// or one that is of no use.
class Chain {
 public:
  struct Answer {
    Testimony testimony;
    std::string statement;  // the same, signed
    Buffer payload;
  };

  // The arguments must outlive it.
  Chain(Core& core, SealedLedger& ledger, Findings& findings, Court& court)
      : line(core), core_(core), ledger_(ledger), findings_(findings), court_(court) {}

  // Cites the latest grant that lhashd holds, and checks the head in the answer against it. It may
  // ask about one block or one link too.
  Result<Answer> challenge(const Address& block = {}, uint64_t link = 0);
  // A link above the seal. If it must be fetched, so are the next ones, up to `through`.
  Result<Receipt> link(uint64_t sequence, uint64_t through);
  // Applies the links from the seal up to `through` to a new draft, or stops once their weights
  // have reached `most_weight`. Returns where it got to.
  Result<Position> run(LedgerDraft& draft, const LedgerScope& scope, uint64_t through,
                       size_t most_weight = std::numeric_limits<size_t>::max());
  // Without the witnesses.
  Result<History> history(uint64_t through);
  // Numbers, signs and sends an order, after a challenge. After a failure it may still be granted.
  Status append(Order order);

  // `error` from a call to storaged, as kUnavailable unless it is kInterrupted.
  static Failure unanswered(const Error& error);

  StorageLine line;

 private:
  Status check_own_state(std::string_view seal, std::string_view last_order);
  Status fetch(uint64_t first, uint64_t through);
  Failure demand(uint64_t sequence);
  Result<Finding> charge(const Receipt& receipt, const CheckedLink& checked, const Breach& breach);

  Core& core_;
  SealedLedger& ledger_;
  Findings& findings_;
  Court& court_;
};

}  // namespace safius::lhashd
