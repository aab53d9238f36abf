#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <string>

#include "storaged/rebaser.h"

namespace safius::storaged {

// Keeps storaged's sealed ledger, and runs it over the links beside the granting. A ledger that is
// lost, damaged or older than the base is filled again from the base. Thread-safe; one call runs at
// a time. ledger.proto says what each does.
class Sealer {
 public:
  struct Proposed {
    std::string proposal;
    uint64_t missing_link = 0;
  };
  struct Descent {
    Digest hash;
    std::string witness;
  };
  struct Listing {
    std::string seal;
    std::string rows;
  };

  Sealer(Disk& disk, const Config& config, const PackReader& reader, IndexKeeper& keeper,
         Rebaser& rebaser);

  // Gives the index the seal that the ledger has, and mends it from there if it lacked links.
  Status start();
  // `links` are receipts from lhashd, for those that the packs have lost.
  Result<Proposed> propose(uint64_t base, uint64_t through, ByteView links);
  Result<Descent> descend(const RowName& name, size_t bits);
  // Returns a link that it lacks, or 0. Without `live`, all last batches stay.
  Result<uint64_t> seal(const std::string& countersigned, ByteView links,
                        const std::optional<std::set<Nonce>>& live);
  Result<Listing> list_rows(const RowName& from);

  // Waits for the call under way and holds off the next.
  std::unique_lock<std::mutex> pause() { return std::unique_lock(mutex_); }
  // Makes calls end soon, present and future.
  void stop() { stopped_ = true; }

 private:
  using Supplied = std::map<uint64_t, Receipt>;
  struct Run {
    LedgerDraft draft;
    Position position;
    size_t weight = 0;
  };
  struct Proposal {
    std::unique_ptr<HashedDraft> hashed;
    Position position;
  };

  template <typename T, typename Work>
  Result<T> with_ledger(const Work& work);
  template <typename T>
  Result<T> noted(Result<T> result);
  Status check_running() const;
  Status check_on_chain(const Position& position);
  Result<Supplied> parse_links(ByteView links) const;

  void close();
  Status open();
  Status refill();
  Status copy_base();
  // With no seal, it leaves the ledger half filled.
  Status commit(HashedDraft& hashed, const Position& position, const std::string& countersigned);
  Status commit(LedgerDraft draft, const Position& position, const std::string& countersigned);

  Result<std::optional<CheckedLink>> next_link(const Supplied& supplied);
  // These return a link that they lack, or 0.
  Result<uint64_t> prepare(uint64_t through, const Supplied& supplied, bool one_round);
  Result<uint64_t> reach(const std::string& countersigned, const Supplied& supplied);
  Result<uint64_t> catch_up(const Supplied& supplied);

  Disk& disk_;
  const Config& config_;
  const ServerKeys keys_;
  const std::string directory_;
  const PackReader& reader_;
  IndexKeeper& keeper_;
  Rebaser& rebaser_;
  std::atomic<bool> stopped_ = false;

  std::mutex mutex_;
  std::unique_ptr<SealedLedger> ledger_;  // null until it is needed, and after a failure
  Position position_;                     // of its rows; its seal's unless it is half filled
  bool is_damaged_ = false;
  bool lacked_links_ = false;  // since the last seal
  std::optional<Run> run_;
  std::optional<Proposal> proposal_;
};

// A part of the rows that LIST_ROWS gives or a base has, as a draft on `ledger`.
Result<LedgerDraft> draft_of_rows(SealedLedger& ledger, LedgerTree tree, ByteView rows);

}  // namespace safius::storaged
