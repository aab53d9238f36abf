#pragma once

#include <functional>
#include <optional>
#include <set>
#include <string>

#include "storaged/base_writer.h"
#include "storaged/streams.h"

namespace safius::storaged {

// A ledger up to this size gets a new base with every seal.
inline constexpr uint64_t kSmallLedgerBytes = 256 * kKiB;

// Lets go of what a seal stands in for. It holds up grants only for short steps, and a crash or a
// failure at any of them loses nothing. One call at a time.
class Rebaser {
 public:
  Rebaser(Random& random, const Sizing& sizing, PackLog& log, IndexKeeper& keeper, RuleBook& rules,
          const Space& space, const Streams& streams);

  // Shows the ledger's seal to clients. `lacked_links` if the packs did not have all up to it.
  Status note_seal(const SealedLedger& ledger, bool lacked_links);
  // Drops the last batches under the seal, unless their streams are open or have these nonces.
  Status drop_batches(const std::set<Nonce>& live);
  // Writes `ledger` as the base if that is worth it, and drops the links under the base. If the
  // index is inexact for want of what the base now has, it is rebuilt. The seal must be noted.
  Status rebase(SealedLedger& ledger, const std::function<Status()>& between_steps);

 private:
  Result<std::vector<std::string>> stream_keys();
  Result<bool> is_due(SealedLedger& ledger, const Summary& summary) const;
  Status add_receipts(BaseWriter& writer, SealedLedger& ledger);
  Status commit_base(Index& index, BaseWriter& writer, const std::string& seal);
  Status drop_links(const std::function<Status()>& between_steps);

  Random& random_;
  const Sizing sizing_;
  PackLog& log_;
  IndexKeeper& keeper_;
  RuleBook& rules_;
  const Space& space_;
  const Streams& streams_;
};

// Whether an index that lacked links could be exact again, from a base at its seal.
inline bool can_be_mended(const Summary& summary) {
  return summary.lost_through != 0 && summary.lost_through <= summary.sealed;
}

}  // namespace safius::storaged
