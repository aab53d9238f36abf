#pragma once

#include <cstdint>
#include <functional>
#include <limits>
#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <span>

#include "common/statements/grant.h"
#include "lhashd/journal.h"
#include "lhashd/tables.h"

namespace safius::lhashd {

// Pruned grants that one mount has yet to hand in.
inline constexpr size_t kMaxAwaitedGrants = 1 << 18;

struct VerifiedReceipt {
  Receipt receipt;
  Grant grant;
  std::set<FilegroupId> filegroups;  // that its request stores into or frees from
  Nonce stream;                      // of its request
};

// The signatures that lhashd holds: the links of storaged's chain past the seal, which may have
// gaps, and the commits made with them. Thread-safe, but one thread at a time may drop them.
class Evidence {
 public:
  struct Latest {
    uint64_t sequence = 0;  // 0 if none is held
    std::string grant;
  };
  struct Size {
    uint64_t grants = 0;
    uint64_t signatures = 0;
    uint64_t bytes = 0;
  };
  // Two signed grants that cannot be in one chain, by rising number. There is no second if the
  // first is at odds with the seal.
  struct Contradiction {
    std::string first;
    std::string second;
  };
  using Witness = std::function<void(const Contradiction&)>;

  explicit Evidence(Journal& journal) : journal_(journal) {}
  Status load();
  // `witness` is told of each contradiction before the error is returned. It may use the journal.
  void set_witness(Witness witness);

  // Writes the receipts that are new together with `batch`, which may have a signed commit.
  // kRolledBack, and nothing written, if one contradicts another or a held one. A receipt under the
  // seal is skipped if its number is at most `delivered`, and must otherwise have been awaited.
  Status keep(std::span<const VerifiedReceipt> receipts, Batch& batch,
              uint64_t delivered = std::numeric_limits<uint64_t>::max());
  // The same check for a grant that is not to be kept.
  Status check(const Grant& grant, const Signed& statement);

  Result<std::optional<Receipt>> receipt(uint64_t sequence);
  // The first held grant above `sequence`, or the highest number.
  Result<uint64_t> next_held(uint64_t sequence);
  Latest latest();
  uint64_t sealed();
  Size size();

  // Drops the links up to a seal. Their grants are awaited, and stay, where a mount has yet to hand
  // them in: `delivered` says how far each has got. The seal's own grant stays too.
  Status drop_links(uint64_t sealed, const std::map<Nonce, uint64_t>& delivered);
  // The highest txid that is held of each mount, and the dropping of the commits up to those.
  Result<std::map<MountId, uint64_t>> last_commits();
  Status drop_commits(const std::map<MountId, uint64_t>& through);

 private:
  class Dropper;

  Result<std::optional<GrantRow>> find(uint64_t sequence);
  Result<bool> is_new(const Grant& grant, const Signed& statement, uint64_t delivered,
                      std::optional<Contradiction>& found);
  void report(const std::optional<Contradiction>& found);

  Journal& journal_;
  std::mutex mutex_;
  std::multimap<uint64_t, GrantRow> being_written_;
  Latest latest_;
  uint64_t sealed_ = 0;
  Size size_;
  std::mutex witness_mutex_;
  Witness witness_;
};

}  // namespace safius::lhashd
