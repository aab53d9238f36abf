#pragma once

#include <functional>
#include <vector>

#include "common/ledger/sealed_ledger.h"
#include "common/os/env.h"
#include "storaged/base.h"
#include "storaged/sizing.h"

namespace safius::storaged {

// Appends one base to the log, and keeps compaction from its parts while it exists. It syncs
// nothing. Parts without their end are dead space. Not thread-safe.
class BaseWriter {
 public:
  BaseWriter(Random& random, const Sizing& sizing, PackLog& log, uint64_t sequence,
             uint64_t last_restart);

  // `between_parts` may fail to call the work off.
  Status add_rows(SealedLedger& ledger, const std::function<Status()>& between_parts);
  // A stream's last batch, or the last rule change.
  Status add_receipt(std::string_view encoded);
  // With a `restart`, the end counts as that link of the chain.
  Status finish(BaseEnd end, const Link* restart = nullptr);

  // Of the log. Only a sync of this epoch makes the base durable.
  uint64_t epoch() const { return epoch_; }
  const Base& base() const { return base_; }
  const RuleBase& rules() const { return rules_; }

 private:
  Status flush(PartKind kind, const Link* restart = nullptr);

  PackLog& log_;
  const BaseId id_;
  const uint64_t part_bytes_;
  const uint64_t epoch_;
  Base base_;
  RuleBase rules_;
  ByteWriter contents_;  // of the next part
  std::vector<PackPin> pins_;
};

}  // namespace safius::storaged
