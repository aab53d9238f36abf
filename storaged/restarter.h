#pragma once

#include <memory>
#include <mutex>
#include <string>

#include "storaged/compactor.h"
#include "storaged/sealer.h"

namespace safius::storaged {

// Gives up the chain for a ledger that lhashd hands over. Thread-safe. ledger.proto says what the
// calls do.
class Restarter {
 public:
  struct Restarted {
    std::string grant;
    std::string proposal;
  };

  Restarter(const Env& env, const Config& config, const Sizing& sizing, PackLog& log,
            IndexKeeper& keeper, const RuleBook& rules, Streams& streams, Compactor& compactor,
            Sealer& sealer);

  // After a failure, the offer must begin again.
  Status offer(bool is_first, LedgerTree tree, ByteView rows);
  Status drop_offer();
  // The restart has happened once its base is whole in the packs, even if this then fails. Sent
  // again while it is the head, it gets the same answer.
  Result<Restarted> restart(std::string_view statement);

 private:
  Status clear();
  Status add_rows(LedgerTree tree, ByteView rows);
  Result<std::string> earlier_grant(const Signed& statement);
  Status check_offer(const LedgerRoots& roots);
  Result<Head> replace_chain(const Summary& summary, uint64_t sequence, const Signed& statement);
  Status write_base(const Link& link);

  const Env env_;
  const Config& config_;
  const std::string directory_;
  const Sizing sizing_;
  PackLog& log_;
  IndexKeeper& keeper_;
  const RuleBook& rules_;
  Streams& streams_;
  Compactor& compactor_;
  Sealer& sealer_;

  std::mutex mutex_;
  std::unique_ptr<SealedLedger> offer_;
};

}  // namespace safius::storaged
