#pragma once

#include <cstdint>
#include <functional>
#include <mutex>
#include <optional>
#include <vector>

#include "common/ledger/rules.h"
#include "common/os/clock.h"
#include "common/wire/secure.h"
#include "lhashd/journal.h"

namespace safius::lhashd {

// The Rules as lhashd has durably changed them, which may be ahead of storaged. Thread-safe, but
// changes must be made by one thread at a time.
class RuleBook {
 public:
  RuleBook(const Credentials& self, Clock& clock, Journal& journal)
      : self_(self), clock_(clock), journal_(journal), rules_(self.site) {}
  Status load();

  // Signs the next change and writes it together with `batch`. Then it takes effect. Edits past
  // kMaxRuleEdits follow in further changes, which load() completes after a crash.
  Status change(std::vector<RuleEdit> edits, Batch& batch);
  // The same for one change of moves alone. `write` must make `batch` durable.
  Status move(std::vector<InodeMove> moves, Batch& batch, const std::function<Status()>& write);
  // The last of the changes that change() would make of so many edits.
  uint64_t incarnation_after(size_t edits);
  Result<Signed> signed_change(uint64_t incarnation);

  // kDenied if the key acts for nobody now.
  Result<UserId> user_of(const PublicKey& key);
  Access access(FilegroupId filegroup, UserId user);
  uint64_t incarnation();

 private:
  Status append(std::vector<RuleEdit> edits, std::vector<InodeMove> moves, Batch& batch,
                const std::function<Status()>& write);
  Status append_pending();

  const Credentials& self_;
  Clock& clock_;
  Journal& journal_;
  std::mutex mutex_;
  Rules rules_;
};

}  // namespace safius::lhashd
