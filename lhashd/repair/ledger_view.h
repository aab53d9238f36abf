#pragma once

#include <functional>
#include <mutex>
#include <optional>
#include <unordered_map>

#include "lhashd/core.h"
#include "lhashd/notary/notary.h"

namespace safius::lhashd {

// Makes later views show every grant that storaged has made so far. It prunes only if the chain
// past the seal is long, since a prune drops the signatures that would name a lying writer. Callers
// that wait together share that prune. Errors are as Chain's.
Status catch_up_views(Notary& notary);

// The ledger with the links past its seal on top. It holds Notary::mutex, so keep it for one page.
// Not thread-safe.
class LedgerView {
 public:
  using Visitor = std::function<Status(const Address&, const LedgerEntry&)>;

  // Where one reference belongs.
  struct Home {
    FilegroupId of_frees{};  // its own, or the one that its inode last moved to
    FilegroupId of_inode{};  // the same if the i-tbl lacks the inode
  };

  // With `may_be_stale`, it shows what it has and asks storaged for nothing.
  static Result<LedgerView> open(Notary& notary, bool may_be_stale);

  Result<LedgerEntry> entry(const Address& address) { return draft_.entry(address); }
  Result<Home> home_of(const Reference& reference);
  // Visits one page of entries from `first` on, and returns where the next starts. A page ends
  // early once `is_full` says so.
  Result<std::optional<Address>> scan(const Address& first, const Visitor& visit,
                                      const std::function<bool()>& is_full);

 private:
  LedgerView(Notary& notary, std::unique_lock<std::mutex> lock);

  Notary& notary_;
  std::unique_lock<std::mutex> lock_;
  LedgerDraft draft_;
  std::unordered_map<InodeNumber, Home> homes_;  // with zeros where the reference decides
};

}  // namespace safius::lhashd
