#pragma once

#include <deque>
#include <memory>
#include <optional>

#include "common/ledger/sealed_ledger.h"
#include "common/wire/secure.h"
#include "lhashd/config.h"
#include "lhashd/level_journal.h"

// How a member that cannot follow the log gets the leader's whole state.
namespace safius::lhashd {

// The state as it was at construction, in payloads for COPY. Not thread-safe.
class StateSource {
 public:
  StateSource(Disk& disk, const Config& config, CuttableJournal& journal, SealedLedger& ledger);

  Result<std::string> next();
  bool has_ended() const { return !journal_ && !ledger_ && proofs_ && proofs_->empty(); }

 private:
  Status add_proofs(ByteWriter& payload);

  Disk& disk_;
  const std::string proof_directory_;
  // The journal comes first, as its place in the log must be no later than the rest.
  std::unique_ptr<JournalCut> journal_;
  std::unique_ptr<Database::Cursor> ledger_;
  std::string from_;
  std::optional<std::deque<std::string>> proofs_;
  uint64_t proof_offset_ = 0;
};

// Replaces the state, which must be closed, by the leader's. An old state is deleted, or with
// `keeps_old` renamed. After a failure or a crash there is the old state, or none.
Status copy_state(const Env& env, const Config& config, const Endpoint& leader, bool keeps_old);

}  // namespace safius::lhashd
