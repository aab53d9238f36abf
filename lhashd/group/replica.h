#pragma once

#include <memory>
#include <mutex>
#include <optional>

#include "common/ledger/sealed_ledger.h"
#include "lhashd/config.h"
#include "lhashd/group/log_format.h"
#include "lhashd/level_journal.h"

namespace safius::lhashd {

// A member's own copy of the state: what a single lhashd has, and its place in the log. It is
// written lazily, since the log has whatever a crash loses. Thread-safe, but entries come one at a
// time. After a failure it must be opened again.
class Replica {
 public:
  // kNotFound if there is no state, and kExists for that of a single lhashd.
  static Result<std::unique_ptr<Replica>> open(const Env& env, const Config& config,
                                               std::string address);
  Replica(const Env& env, const Config& config, std::string address,
          std::unique_ptr<LocalJournal> journal, const Place& place);

  LocalJournal& journal() { return *journal_; }
  // After the last entry that it has taken.
  Place place();
  // Makes the copy durable, and gives the place from which it would go on after a crash.
  Result<Place> sync();

  // Takes the entry after place(). kStale if the copy cannot follow the log there.
  Status follow(std::span<const Piece> pieces, const Place& end);
  // The same for the leader, which keeps each annex itself, and then calls annex_is_kept().
  Status lead(std::span<const Piece> pieces, const Place& end);
  void annex_is_kept();
  // Lets the leader's Notary open the ledger.
  void close_ledger() { ledger_.reset(); }

 private:
  Status take(std::span<const Piece> pieces, const Place& end, bool keeps_annexes);
  Result<std::optional<std::string>> assemble(const Piece& piece);
  Status keep_annex(ItemKind kind, std::string_view bytes);

  const Env env_;
  const Config& config_;
  const std::string address_;
  const std::unique_ptr<LocalJournal> journal_;
  std::unique_ptr<SealedLedger> ledger_;

  std::mutex mutex_;
  Place place_;
  // Before the item that is unfinished, or not yet kept. Taking the entries since then a second
  // time does no harm.
  std::optional<Place> held_place_;
  std::optional<std::string> unfinished_;
};

}  // namespace safius::lhashd
