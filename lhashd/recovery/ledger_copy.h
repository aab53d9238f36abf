#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "common/ledger/sealed_ledger.h"

namespace safius::lhashd {

// A ledger's rows on disk, with no hashes, to be edited in bounded memory. Not thread-safe.
class LedgerCopy {
 public:
  // A visitor may edit. It is shown the rows as they were when the scan began.
  using RowVisitor = std::function<Status(const Digest& path, std::string_view row)>;
  using EntryVisitor = std::function<Status(const Address&, LedgerEntry)>;
  using FactVisitor = std::function<Status(Fact kind, const FactRow&)>;

  // Makes an empty one if there is none.
  static Result<std::unique_ptr<LedgerCopy>> open(Disk& disk, const std::string& directory,
                                                  const SiteId& site);
  LedgerCopy(std::unique_ptr<Database> database, const SiteId& site);

  // For reading and editing. Whoever uses many rows outside a scan calls make_room() in between.
  LedgerDraft& rows() { return *draft_; }
  Status make_room();
  // Durable on return.
  Status save() { return write(Durability::kSynced); }

  Status scan(LedgerTree tree, const RowVisitor& visit);
  Status scan_entries(const EntryVisitor& visit);
  Status scan_facts(const FactVisitor& visit);

  Status copy_from(SealedLedger& ledger);
  // Puts the rows in an empty ledger, and returns the last part, which is for commit().
  Result<std::unique_ptr<HashedDraft>> fill(SealedLedger& ledger);

 private:
  Status write(Durability durability);
  void begin_draft();

  const std::unique_ptr<Database> database_;
  const SiteId site_;
  std::optional<LedgerDraft> draft_;
};

}  // namespace safius::lhashd
