#pragma once

#include <cstdint>
#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <span>

#include "common/statements/grant.h"
#include "lhashd/journal.h"
#include "lhashd/tables.h"

namespace safius::lhashd {

struct VerifiedReceipt {
  Receipt receipt;
  Grant grant;
  std::set<FilegroupId> filegroups;  // that its request stores into or frees from
};

// The links of storaged's chain that lhashd holds, which may have gaps. Thread-safe, but two
// threads must not keep the same receipt at once.
class Evidence {
 public:
  struct Latest {
    uint64_t sequence = 0;  // 0 if none is held
    std::string grant;
  };

  explicit Evidence(Journal& journal) : journal_(journal) {}
  Status load();

  // Writes the receipts that are new together with `batch`. `finish` is first told how many those
  // are, and may add to the batch. kRolledBack, and nothing written, if one contradicts another or
  // a held one.
  Status keep(std::span<const VerifiedReceipt> receipts, Batch& batch,
              const std::function<void(uint64_t added)>& finish);
  // The same check for a grant that is not to be kept.
  Status check(const Grant& grant, const Signed& statement);

  Latest latest();

 private:
  Result<std::optional<GrantRow>> find(uint64_t sequence);
  Result<bool> is_new(const Grant& grant, const Signed& statement);
  Status reserve(std::span<const VerifiedReceipt> receipts,
                 std::vector<const VerifiedReceipt*>& reserved);

  Journal& journal_;
  std::mutex mutex_;
  std::map<uint64_t, GrantRow> being_written_;
  Latest latest_;
};

}  // namespace safius::lhashd
