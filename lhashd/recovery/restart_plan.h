#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "lhashd/recovery/store_reader.h"
#include "lhashd/tables.h"

namespace safius::lhashd {

// Visits the rule changes in order, until there is an error.
Status scan_rule_changes(Core& core, const std::function<Status(const RuleChange&)>& visit);

constexpr bool is_rule(Fact kind) {
  return kind == Fact::kSigner || kind == Fact::kAccess || kind == Fact::kQuota;
}

// A new start of the chain: the ledger to go on from, and the changes to the i-tbl that go with it.
// It ends every mount and every stream, so nothing from before can commit or free.
//
// It lives in STATE/restart. Nothing outside changes before carry_out(), which may be repeated
// after a crash at any step. Nothing else may use the journal or STATE/ledger meanwhile. Not
// thread-safe.
class RestartPlan {
 public:
  // Gives the plan that storaged may have acted on, if there is one, and else an empty one. The
  // arguments must outlive it.
  static Result<std::unique_ptr<RestartPlan>> open(Core& core, StoreReader& store);
  static Status discard(Disk& disk, const std::string& state_dir);
  RestartPlan(Core& core, StoreReader& store) : core_(core), store_(store) {}

  bool is_settled() const { return head_.has_value(); }
  // A path for work in progress, which goes with the plan.
  std::string scratch(std::string_view name) const;

  LedgerCopy& ledger() { return *ledger_; }
  // As it will be.
  Result<std::optional<InodeRow>> inode(InodeNumber number);
  Result<bool> changes(InodeNumber number);
  Status set_inode(InodeNumber number, const std::optional<InodeRow>& row);
  // The names of those that will have lost their top inode.
  Result<std::vector<std::string>> lost_filegroups();

  // Ends the planning, durably. Orphans go, the ledger gets the journal's rules, and inodes that
  // are not in the i-tbl lose their references. No grant above `last_sequence` may be known.
  Status settle(uint64_t last_sequence, const std::string& report);
  const std::string& report() const { return head_->report; }

  // Restarts and seals the chain, and brings the state in line. Returns the new sequence number.
  Result<uint64_t> carry_out();

 private:
  struct Head {
    uint64_t last_sequence = 0;
    uint64_t last_order = 0;
    uint64_t rules = 0;
    uint64_t inodes = 0;
    std::string report;
    std::string grant;  // of the restart, once storaged has its seal

    void write_to(ByteWriter& writer) const;
    static Head read_from(ByteReader& reader);
  };
  using FilegroupVisitor = std::function<Status(FilegroupId, FilegroupRow)>;

  Status open_files();
  Status save_head();
  Status scan_topless(const FilegroupVisitor& visit);
  Result<uint64_t> drop_unreachable_inodes();
  Status conform_facts();
  Status conform_entries();
  Status offer_rows();
  Result<std::string> restart_chain();
  Status edit_journal(const Grant& grant, const Signed& statement);

  Core& core_;
  StoreReader& store_;
  std::unique_ptr<Database> notes_;
  std::unique_ptr<LedgerCopy> ledger_;
  std::optional<Head> head_;
};

// Writes many edits to a journal in batches of bounded size. Not thread-safe.
class BulkWriter {
 public:
  explicit BulkWriter(Journal& journal) : journal_(journal) {}

  // No value erases the key.
  Status set(std::string_view key, std::optional<std::string_view> value);
  Status erase_all(const std::string& prefix);
  Status finish();

  Batch batch;

 private:
  Journal& journal_;
  size_t bytes_ = 0;
};

}  // namespace safius::lhashd
