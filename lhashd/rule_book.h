#pragma once

#include <cstdint>
#include <mutex>
#include <optional>
#include <vector>

#include "common/ledger/rules.h"
#include "common/os/clock.h"
#include "common/wire/secure.h"
#include "lhashd/journal.h"

namespace safius::lhashd {

// The Rules as lhashd has durably changed them, which may be ahead of storaged. Thread-safe, but
// change() must be called by one thread at a time.
class RuleBook {
 public:
  RuleBook(const Credentials& self, Clock& clock, Journal& journal)
      : self_(self), clock_(clock), journal_(journal), rules_(self.site) {}
  Status load();

  // Signs the next change and writes it together with `batch`. Then it takes effect.
  Status change(std::vector<RuleEdit> edits, Batch& batch);
  Result<Signed> signed_change(uint64_t incarnation);

  // kDenied if the key acts for nobody now.
  Result<UserId> user_of(const PublicKey& key);
  Access access(FilegroupId filegroup, UserId user);
  uint64_t incarnation();

 private:
  const Credentials& self_;
  Clock& clock_;
  Journal& journal_;
  std::mutex mutex_;
  Rules rules_;
};

}  // namespace safius::lhashd
