#include "lhashd/recovery/fallback.h"

#include <algorithm>

#include "common/crypto/hash.h"
#include "common/log.h"
#include "common/statements/commit.h"
#include "common/statements/mark.h"
#include "lhashd/audit/block_checker.h"
#include "lhashd/core.h"
#include "lhashd/doorkeeper.h"
#include "lhashd/notary/chain.h"
#include "lhashd/recovery/inode_list.h"
#include "lhashd/recovery/restart_plan.h"
#include "lhashd/recovery/rows.h"

namespace safius::lhashd {
namespace {

using recovery::Acceptance;

// Past the incarnations that a deleted inode may have had since its last known version.
constexpr uint64_t kIncarnationGap = uint64_t{1} << 32;

std::vector<Reference> references_once_revived(LedgerEntry entry) {
  entry.adjust(AdjustmentKind::kRevive, {});
  return entry.references();
}

// The earlier versions of inodes that lhashd can name, on disk.
class VersionIndex {
 public:
  struct Version {
    uint64_t incarnation = 0;
    Address address;
    FilegroupId filegroup{};  // for the version before a move, the one that it moved to
    bool is_orphan = false;
  };

  explicit VersionIndex(std::unique_ptr<Database> database) : database_(std::move(database)) {}

  // The first word on a version stands.
  Status add(InodeNumber inode, const Version& version) {
    const std::string key = ByteWriter().put(inode).put(~version.incarnation).take();
    ASSIGN(const auto known, database_->get(key));
    if (known || version.address == Address{}) return {};
    WriteBatch batch;
    ByteWriter value;
    value.put(version.address).put(version.filegroup).put(static_cast<uint8_t>(version.is_orphan));
    batch.put(key, value.take());
    return database_->write(batch, Durability::kLazy);
  }

  // Newest first.
  Result<std::vector<Version>> of(InodeNumber inode) {
    const std::string prefix = ByteWriter().put(inode).take();
    std::vector<Version> versions;
    TRY(database_->scan(prefix, prefix, [&](std::string_view key, std::string_view value) {
      ByteReader reader(value);
      versions.push_back({~last_part_of<uint64_t>(key), reader.get<Address>(),
                          reader.get<FilegroupId>(), reader.get<uint8_t>() != 0});
      return true;
    }));
    return versions;
  }

  Status scan_inodes(const std::function<Status(InodeNumber)>& visit) {
    InodeNumber last{};
    Status visited;
    TRY(database_->scan("", "", [&](std::string_view key, std::string_view) {
      const auto inode = ByteReader(key).get<InodeNumber>();
      if (std::exchange(last, inode) != inode) visited = visit(inode);
      return visited.has_value();
    }));
    return visited;
  }

 private:
  const std::unique_ptr<Database> database_;
};

class FallbackPlanner {
 public:
  FallbackPlanner(Core& core, StoreReader& store, RestartPlan& plan, Acceptance report)
      : core_(core), store_(store), plan_(plan), report_(std::move(report)) {}

  Status plan() {
    ASSIGN(const Position head, store_.head());
    TRY(build_ledger());
    TRY(read_stores_own_ledger());
    TRY(index_versions());
    TRY(write_off_lost_blocks());
    TRY(fall_back());
    TRY(bring_back());
    TRY(carry_blocks_over());
    TRY(list_damaged_inodes());
    report_.clear_inodes();
    TRY(inodes_.append_to(*report_.mutable_inodes(), core_.journal));
    ASSIGN(const auto names, plan_.lost_filegroups());
    for (const std::string& name : names) {
      if (report_.lost_filegroups_size() < kMostNames) report_.add_lost_filegroups(name);
    }
    // A head from a later era is lhashd's own try, or a lie.
    const uint64_t known = std::max(core_.evidence.latest().sequence, sealed_.sequence);
    return plan_.settle(
        era_of(head.sequence) == era_of(known) ? std::max(head.sequence, known) : known,
        report_.SerializeAsString());
  }

 private:
  static constexpr int kMostNames = 4096;

  struct Found {
    Idata idata;
    bool is_live = false;  // in the store's own ledger
    bool is_orphan = false;
  };

  Status build_ledger() {
    ASSIGN(const auto own, SealedLedger::open(core_.env.disk, core_.config.state_dir + "/ledger",
                                              server_keys(core_)));
    sealed_ = own->seal().position;
    TRY(plan_.ledger().copy_from(*own));
    ASSIGN(const auto gaps, store_.replay(plan_.ledger(), sealed_, &core_.evidence));
    report_.set_skipped_links(gaps.missing + gaps.illegal);
    return {};
  }

  // After a rollback it is older than lhashd's. If it cannot be had, lhashd's stands in for it.
  Status read_stores_own_ledger() {
    ASSIGN(copied_, LedgerCopy::open(core_.env.disk, plan_.scratch("store"), core_.config.site));
    const Result<Position> sealed = store_.copy_sealed(*copied_, plan_.scratch("hashes"));
    if (!sealed && sealed.error().code != Errc::kCorrupt) return Failure(sealed.error());
    if (sealed) {
      ASSIGN(const auto gaps, store_.replay(*copied_, *sealed, nullptr));
      is_copy_whole_ = gaps.missing == 0;
    }
    theirs_ = sealed ? copied_.get() : &plan_.ledger();
    return {};
  }

  Status index_commit(std::string_view bytes) {
    ASSIGN(const Signed statement, Signed::parse(bytes));
    ASSIGN(const Commit commit, Commit::verify(core_.config.site, statement));
    for (const InodeChange& change : commit.changes) {
      TRY(versions_->add(change.inode,
                         {change.old_incarnation, change.old_address, change.filegroup}));
      TRY(versions_->add(change.inode, {change.old_incarnation + 1, change.new_address,
                                        change.filegroup, change.state == InodeState::kOrphan}));
    }
    return {};
  }

  Status index_checkpoint() {
    ASSIGN(const auto checkpoint, store_.open_checkpoint(*theirs_));
    return scan_rows(*checkpoint, key_of(Table::kInodes),
                     [&](std::string_view key, std::string_view value) -> Status {
                       ASSIGN(const auto row, decode_row<InodeRow>(key, value));
                       return versions_->add(last_part_of<InodeNumber>(key),
                                             {row.idata.incarnation, row.idata.address,
                                              row.idata.filegroup, row.orphan_of != MountId{}});
                     });
  }

  // The commits that are not yet pruned can name versions later than the store's checkpoint.
  Status index_versions() {
    ASSIGN(auto database, Database::open(core_.env.disk, plan_.scratch("versions"), true, {}));
    versions_.emplace(std::move(database));
    Status read = index_checkpoint();
    if (!read && read.error().code != Errc::kCorrupt && read.error().code != Errc::kNotFound) {
      return read;
    }
    return scan_rows(core_.journal, key_of(Table::kSignedCommits),
                     [&](std::string_view, std::string_view value) { return index_commit(value); });
  }

  Status write_off(const BlockRef& block, const Error& cause) {
    if (cause.code != Errc::kCorrupt) return Chain::unanswered(cause);
    ASSIGN(LedgerEntry entry, plan_.ledger().rows().entry(block.address));
    entry.adjust(AdjustmentKind::kWriteOff, {});
    plan_.ledger().rows().set_entry(block.address, std::move(entry));
    return {};
  }

  Status write_off_lost_blocks() {
    BlockChecker checker(core_, [&](const BlockRef& block, const Error& cause) {
      report_.set_lost_blocks(report_.lost_blocks() + 1);
      report_.set_lost_bytes(report_.lost_bytes() + block.size);
      return write_off(block, cause);
    });
    TRY(plan_.ledger().scan_entries([&](const Address& address, const LedgerEntry& entry) {
      return entry.is_owed() ? checker.add({{address, entry.size()}}) : Status();
    }));
    return checker.finish();
  }

  Result<LedgerEntry> entry_in_store(const Address& address) {
    TRY(theirs_->make_room());
    ASSIGN(LedgerEntry entry, theirs_->rows().entry(address));
    if (!entry.empty() || is_copy_whole_) return entry;
    return plan_.ledger().rows().entry(address);
  }

  Result<bool> is_in_store(const BlockRef& block) {
    const Result<std::string> loaded = store_.load(block);
    if (!loaded && loaded.error().code != Errc::kCorrupt) return Failure(loaded.error());
    if (!loaded || loaded->size() != block.size) return false;
    const ByteView bytes = bytes_of(*loaded);
    return addresses_of(core_.config.site, {&bytes, 1}).front() == block.address;
  }

  // The latest version whose block the store has, in a filegroup that still has its keys.
  Result<std::optional<Found>> find_version(InodeNumber inode) {
    ASSIGN(const auto versions, versions_->of(inode));
    for (const VersionIndex::Version& version : versions) {
      ASSIGN(const LedgerEntry entry, entry_in_store(version.address));
      // A writer of any other filegroup can store the block under this inode's number too.
      std::vector<Reference> references = references_once_revived(entry);
      std::stable_partition(references.begin(), references.end(), [&](const Reference& each) {
        return each.filegroup == version.filegroup;
      });
      for (const Reference& reference : references) {
        if (reference.inode != inode) continue;
        ASSIGN(
            const auto filegroup,
            find_row<FilegroupRow>(core_.journal, key_of(Table::kFilegroups, reference.filegroup)));
        if (!filegroup || filegroup->state != TopState::kLive) continue;
        ASSIGN(const bool is_there, is_in_store({version.address, entry.size()}));
        if (!is_there) continue;
        return Found{{version.address, entry.size(), version.incarnation, reference.filegroup},
                     entry.count_of(inode, reference.filegroup) > 0,
                     version.is_orphan};
      }
    }
    return std::nullopt;
  }

  Status fall_back() {
    const auto look = [&](std::string_view key, std::string_view value) -> Status {
      ASSIGN(const auto row, decode_row<InodeRow>(key, value));
      TRY(plan_.ledger().make_room());
      ASSIGN(const LedgerEntry entry, plan_.ledger().rows().entry(row.idata.address));
      if (entry.is_owed() || row.orphan_of != MountId{}) return {};
      const auto inode = last_part_of<InodeNumber>(key);
      ASSIGN(auto found, find_version(inode));
      if (!found) {
        inodes_.add(row.idata.filegroup, "dropped", inode);
        return plan_.set_inode(inode, std::nullopt);
      }
      inodes_.add(found->idata.filegroup, "reverted", inode);
      bool& is_older = is_older_than_store_[found->idata.filegroup];
      is_older = is_older || !found->is_live;
      found->idata.incarnation = row.idata.incarnation + 1;
      return plan_.set_inode(inode, InodeRow{found->idata});
    };
    return scan_rows(core_.journal, key_of(Table::kInodes), look);
  }

  // lhashd cannot read directories, so any deleted inode comes back that a reverted one could name.
  Status bring_back() {
    if (is_older_than_store_.empty()) return {};
    return versions_->scan_inodes([&](InodeNumber inode) -> Status {
      ASSIGN(const auto row, find_row<InodeRow>(core_.journal, key_of(Table::kInodes, inode)));
      if (row && row->orphan_of == MountId{}) return {};
      ASSIGN(auto found, find_version(inode));
      if (!found || found->is_orphan) return {};
      const auto is_older = is_older_than_store_.find(found->idata.filegroup);
      if (is_older == is_older_than_store_.end() || !(found->is_live || is_older->second))
        return {};
      inodes_.add(found->idata.filegroup, "restored", inode);
      found->idata.incarnation += kIncarnationGap;
      return plan_.set_inode(inode, InodeRow{found->idata});
    });
  }

  // Returns whether it added a reference.
  Result<bool> carry_over(const BlockRef& block, const Reference& reference, const Holds& holds) {
    ASSIGN(const bool is_needed, plan_.changes(block.inode));
    if (!is_needed) return false;
    ASSIGN(LedgerEntry entry, plan_.ledger().rows().entry(block.address));
    const uint32_t own = entry.count_of(block.inode, block.filegroup);
    if (own >= reference.count) return false;
    for (uint32_t left = reference.count - own; left > 0; --left) {
      if (!entry.apply({OperationKind::kStore, block}, reference.charged, {}, holds)) break;
    }
    plan_.ledger().rows().set_entry(block.address, std::move(entry));
    TRY(plan_.ledger().make_room());
    return true;
  }

  // Only a key holder can tell which of an inode's blocks a version has. fsck frees the others.
  Status carry_blocks_over() {
    ASSIGN(const Holds holds, read_holds(plan_.ledger().rows()));
    BlockChecker checker(
        core_, [&](const BlockRef& block, const Error& cause) { return write_off(block, cause); });
    const auto carry = [&](const Address& address, const LedgerEntry& entry) -> Status {
      for (const Reference& reference : references_once_revived(entry)) {
        const BlockRef block{address, entry.size(), reference.inode, reference.filegroup};
        ASSIGN(const bool is_added, carry_over(block, reference, holds));
        if (is_added) TRY(checker.add({block}));
      }
      return {};
    };
    TRY(theirs_->scan_entries(carry));
    TRY(checker.finish());
    if (is_copy_whole_ || theirs_ == &plan_.ledger()) return {};
    TRY(plan_.ledger().scan_entries(carry));
    return checker.finish();
  }

  Status list_damaged_inodes() {
    return plan_.ledger().scan_entries([&](const Address&, const LedgerEntry& entry) -> Status {
      if (!entry.is_written_off()) return {};
      for (const Reference& reference : entry.references()) {
        ASSIGN(const auto row, plan_.inode(reference.inode));
        ASSIGN(const bool is_reverted, plan_.changes(reference.inode));
        if (row && !is_reverted) inodes_.add(row->idata.filegroup, "damaged", reference.inode);
      }
      return {};
    });
  }

  Core& core_;
  StoreReader& store_;
  RestartPlan& plan_;
  Acceptance report_;
  Position sealed_;
  std::unique_ptr<LedgerCopy> copied_;
  LedgerCopy* theirs_ = nullptr;
  bool is_copy_whole_ = false;
  std::optional<VersionIndex> versions_;
  // For each filegroup with a reverted inode: whether the store had replaced such a version.
  std::map<FilegroupId, bool> is_older_than_store_;
  InodeList inodes_;
};

Status restart_chain_and_accept(Core& core, Acceptance report) {
  TRY(core.rules.load());
  TRY(core.evidence.load());
  StoreReader store(core);
  ASSIGN(const auto plan, RestartPlan::open(core, store));
  if (!plan->is_settled()) TRY(FallbackPlanner(core, store, *plan, report).plan());
  if (!report.ParseFromString(plan->report())) {
    return damaged_row(key_of(RecoveryRow::kAcceptance));
  }
  ASSIGN(const uint64_t sequence, plan->carry_out());
  log::info("the chain has restarted at grant {}", sequence);

  // Before the next challenge, which would call them mended.
  Batch batch;
  TRY(Findings(core.env, core.journal, "").scan(0, [&](Finding finding) {
    if (std::exchange(finding.state, FindingState::kAccepted) == FindingState::kOpen) {
      Findings::put(finding, batch);
    }
    return true;
  }));
  report.set_stage(Acceptance::FINISHING);
  report.set_restart_sequence(sequence);
  report.clear_failure();
  batch.put(key_of(RecoveryRow::kAcceptance), report.SerializeAsString());
  return core.journal.write(batch);
}

}  // namespace

Status restart_if_accepted(const Env& env, const Config& config, const Credentials& self,
                           Journal& journal) {
  ASSIGN(auto report, find_report<Acceptance>(journal, RecoveryRow::kAcceptance));
  if (!report || report->stage() != Acceptance::RESTARTING) return {};
  TRY(journal.write_beside(Annex::kRestart, {}, [] { return Status(); }));
  Doorkeeper doorkeeper{std::string(kRestartingReason)};
  ASSIGN(const auto door, RpcServer::start(env, self, config.listen, {}, doorkeeper));
  Core core(env, config, self, journal);
  const Status restarted = restart_chain_and_accept(core, *report);
  if (restarted) return RestartPlan::discard(env.disk, config.state_dir);
  log::error("the loss cannot be accepted yet: {}", restarted.error().message);
  report->set_failure(restarted.error().message);
  return write_report(journal, RecoveryRow::kAcceptance, *report);
}

}  // namespace safius::lhashd
