#include "lhashd/recovery/recover.h"

#include <charconv>

#include "common/os/path.h"
#include "common/os/tree_removal.h"
#include "common/statements/mark.h"
#include "common/text.h"
#include "lhashd/level_journal.h"
#include "lhashd/notary/court.h"
#include "lhashd/recovery/inode_list.h"
#include "lhashd/recovery/later_rules.h"
#include "lhashd/recovery/restart_plan.h"
#include "lhashd/recovery/rows.h"
#include "lhashd/recovery/self_check.h"
#include "lhashd/roster.h"
#include "lhashd/state_directory.h"
#include "nbd_volmgr/seen.h"

namespace safius::lhashd {
namespace {

// Ids that the lost state gave out need have left no trace. This many are skipped past the highest
// that did, for each era since the checkpoint.
constexpr uint64_t kIdGap = 1 << 16;

Result<uint64_t> number_in(Journal& journal, Table table) {
  ASSIGN(const auto row, find_row<NumberRow>(journal, key_of(table)));
  return row.value_or(NumberRow{}).value;
}

// A later release's rows may mean anything, so they are neither judged nor edited.
Status refuse_other_format(Journal& journal, const std::string& what) {
  const auto row = journal.get(key_of(Table::kFormat));
  // Damage shows elsewhere.
  if (!row || !*row || (*row)->size() < sizeof(kStateVersion)) return {};
  const auto version = ByteReader(**row).get<uint16_t>();
  if (version == kStateVersion) return {};
  return fail(Errc::kUnsupported,
              "{} has format version {}, and this program reads {}; use the release that wrote it",
              what, version, kStateVersion);
}

// The state that is to be replaced, as far as it can be read.
struct OldState {
  static Result<OldState> open(const Env& env, const Config& config) {
    if (!env.disk.exists(config.state_dir)) return OldState();
    auto opened = open_level_journal(env.disk, config.state_dir, false, [] {});
    if (opened) {
      TRY(refuse_other_format(**opened, "the state in " + quote(config.state_dir)));
      return OldState{std::move(*opened)};
    }
    if (opened.error().code == Errc::kBusy) return fail(opened.error(), "stop lhashd first");
    return OldState();
  }

  std::unique_ptr<Journal> journal;  // null if it does not open
};

class Rebuilder {
 public:
  Rebuilder(Core& core, StoreReader& store, RestartPlan& plan, const Config& config,
            const RecoveryRequest& request, Journal* old)
      : core_(core),
        store_(store),
        plan_(plan),
        config_(config),
        request_(request),
        old_(old),
        keys_(server_keys(core)) {}

  Status plan() {
    TRY(read_witnesses());
    TRY(read_store());
    if (!request_.replaces_sound_state && is_old_state_sound().value_or(false)) {
      return fail(Errc::kExists,
                  "the state in {} is sound and current as far as can be told, and recovery would "
                  "lose all since the last checkpoint; start lhashd, or add --force",
                  quote(config_.state_dir));
    }
    if (!report_.staleness().empty() && !request_.accepts_stale_store) {
      return fail(Errc::kRolledBack,
                  "the store is not current: {}; put the latest copy of the store back, or add "
                  "--stale-store to give up what it lacks",
                  report_.staleness());
    }
    TRY(copy_checkpoint());
    TRY(list_lost_commits());
    TRY(revive_blocks());
    TRY(skip_ids());
    TRY(follow_later_rules(core_, plan_.ledger(), report_));
    TRY(record_finding());
    return plan_.settle(last_sequence(), report_.SerializeAsString());
  }

 private:
  uint64_t last_sequence() const {
    return std::max(report_.store_sequence(), report_.seen_sequence());
  }

  Status read_witnesses() {
    for (const std::string& path : request_.seen_files) {
      ASSIGN(seen_.emplace_back(), Seen::read(core_.env.disk, path, keys_));
      grants_.push_back(seen_.back().grant);
    }
    if (old_ != nullptr) {
      Evidence evidence(*old_);
      (void)evidence.load();  // even a part of it is a witness
      const auto grant = KnownGrant::parse(keys_.site, keys_.storaged, evidence.latest().grant);
      if (grant) grants_.push_back(*grant);
    }
    for (const KnownGrant& grant : grants_) {
      report_.set_seen_sequence(std::max(report_.seen_sequence(), grant.sequence));
    }
    return {};
  }

  Status read_store() {
    const auto compare = [&](const Position& place) {
      report_.set_store_sequence(place.sequence);
      for (const KnownGrant& grant : grants_) {
        if (grant.sequence != place.sequence || grant.digest == place.grant) continue;
        report_.set_staleness(
            fmt::format("its grant {} is not the one that was seen", place.sequence));
      }
    };
    ASSIGN(sealed_, store_.copy_sealed(plan_.ledger(), plan_.scratch("hashes")));
    compare(sealed_);
    ASSIGN(const auto gaps, store_.replay(plan_.ledger(), sealed_, nullptr, compare));
    if (report_.store_sequence() < report_.seen_sequence()) {
      report_.set_staleness(fmt::format("it ends at grant {}, and grant {} was seen",
                                        report_.store_sequence(), report_.seen_sequence()));
    } else if (gaps.missing > 0) {
      report_.set_staleness(fmt::format("its chain has {} gaps", gaps.missing));
    }
    return {};
  }

  // An error means damage.
  Result<bool> is_old_state_sound() {
    if (old_ == nullptr) return false;
    TRY(scan_rows(*old_, "", [](std::string_view, std::string_view) { return Status(); }));
    TRY(read_row<FormatRow>(*old_, key_of(Table::kFormat)));
    ASSIGN(const auto halted, old_->get(key_of(RecoveryRow::kRolledBack)));
    ASSIGN(const auto own,
           SealedLedger::open(core_.env.disk, config_.state_dir + "/ledger", keys_));
    for (const LedgerTree tree : {LedgerTree::kBlocks, LedgerTree::kFacts}) {
      TRY(own->scan({tree, {}}, [](const Digest&, std::string_view) { return true; }));
    }
    ASSIGN(const uint64_t dropped, number_in(*old_, Table::kSealed));
    if (halted || own->seal().position.sequence < std::max(sealed_.sequence, dropped)) return false;

    LedgerRows& facts = plan_.ledger().rows();
    ASSIGN(const auto order, read_fact<uint64_t>(facts, fact_key(Fact::kOrderNumber)));
    ASSIGN(const uint64_t own_order, number_in(*old_, Table::kLastOrder));
    ASSIGN(const auto rules, read_fact<uint64_t>(facts, fact_key(Fact::kRulesIncarnation)));
    ASSIGN(const auto last_change, old_->get(key_of(Table::kRuleChanges, rules)));
    if (own_order < order || (rules > 0 && !last_change)) return false;
    for (const Seen& seen : seen_) {
      ASSIGN(const bool is_satisfied, satisfies(*old_, era_of(dropped), seen.mark));
      if (!is_satisfied) return false;
    }
    return true;
  }

  Status copy_checkpoint() {
    ASSIGN(const auto checkpoint, store_.open_checkpoint(plan_.ledger()));
    TRY(refuse_other_format(*checkpoint, "the latest checkpoint"));
    root_ = checkpoint->root();
    report_.set_checkpoint_seconds(root_.seconds);
    BulkWriter writer(core_.journal);
    TRY(writer.erase_all(""));
    const Status copied = scan_rows(
        *checkpoint, "", [&](std::string_view key, auto value) { return writer.set(key, value); });
    if (!copied) return fail(copied.error(), "the latest checkpoint cannot be read");
    writer.batch.erase(key_of(RecoveryRow::kAcceptance));
    TRY(writer.finish());
    ASSIGN(totals_, read_row<TotalsRow>(core_.journal, key_of(Table::kTotals)));
    return core_.rules.load();
  }

  Status list_lost_commits() {
    std::map<MountId, uint64_t> txids;
    for (const Seen& seen : seen_) {
      for (const auto& [mount, txid] : seen.txids) txids[mount] = std::max(txids[mount], txid);
    }
    for (const auto& [mount, txid] : txids) {
      last_mount_ = std::max(last_mount_, mount);
      ASSIGN(const auto row, core_.journal.get(key_of(Table::kMounts, mount)));
      if (!row && mount <= totals_.last_mount) continue;  // it had retired
      ASSIGN(const auto progress,
             find_row<ProgressRow>(core_.journal, key_of(Table::kProgress, mount)));
      const uint64_t kept = progress ? progress->last_txid : 0;
      if (txid <= kept) continue;
      recovery::Recovery::Commits& lost = *report_.add_lost_commits();
      lost.set_mount(raw(mount));
      lost.set_first(kept + 1);
      lost.set_last(txid);
    }
    return {};
  }

  // The ledger cannot tell on which side of the cut a reference came or went while the checkpoint's
  // hold was open, and a free may come long after its commit. So every reference that the hold
  // keeps comes back, but an inode counts as changed only if its own block went, or it got one
  // after the hold. Returns whether this one is to come back.
  Result<bool> note_reference(const Address& address, const LedgerEntry& entry,
                              const Reference& reference) {
    if (reference.filegroup == kCheckpointFilegroup) return false;
    last_mount_ = std::max(last_mount_, creator_of(reference.inode));
    last_filegroup_ = std::max(last_filegroup_, reference.filegroup);
    const bool is_live = reference.died == 0;
    ASSIGN(const auto row, plan_.inode(reference.inode));
    if (!row) {
      if (is_live && reference.born + 1 >= root_.hold) {
        inodes_.add(reference.filegroup, "created", reference.inode);
      }
      return false;
    }
    if (row->orphan_of != MountId{}) return false;
    const bool is_later = reference.born >= root_.hold;
    const bool is_replaced =
        address == row->idata.address && entry.count_of(reference.inode, reference.filegroup) == 0;
    if (is_later || is_replaced) inodes_.add(row->idata.filegroup, "changed", reference.inode);
    if (is_later || is_live) return false;
    if (is_replaced && reference.died < root_.hold) replaced_earlier_.insert(reference.inode);
    return reference.died >= root_.hold;
  }

  // Revives the held references for which `Result<bool> is_wanted(reference)` says so.
  template <typename IsWanted>
  Status revive(const Address& address, const LedgerEntry& before, const IsWanted& is_wanted) {
    LedgerEntry entry = before;
    for (const Reference& held : before.held_references()) {
      ASSIGN(const bool is_due, is_wanted(held));
      if (is_due) entry.revive(held.inode, held.filegroup);
    }
    if (entry.total_count() > before.total_count()) {
      report_.set_revived_blocks(report_.revived_blocks() + 1);
    }
    if (entry != before) plan_.ledger().rows().set_entry(address, std::move(entry));
    return {};
  }

  Status revive_blocks() {
    const auto look = [&](const Address& address, const LedgerEntry& entry) -> Status {
      const auto note = [&](const Reference& each) { return note_reference(address, entry, each); };
      for (const Reference& live : entry.references()) TRY(note(live));
      return revive(address, entry, note);
    };
    TRY(plan_.ledger().scan_entries(look));
    // A lhashd that did not yet know of its rollback took this checkpoint. An earlier hold may
    // still have what it needs.
    if (!replaced_earlier_.empty()) {
      TRY(plan_.ledger().scan_entries([&](const Address& address, const LedgerEntry& entry) {
        return revive(address, entry, [&](const Reference& held) -> Result<bool> {
          return replaced_earlier_.contains(held.inode);
        });
      }));
    }
    return inodes_.append_to(*report_.mutable_inodes(), core_.journal);
  }

  Status skip_ids() {
    ASSIGN(auto enrolment, read_row<EnrolmentRow>(core_.journal, key_of(Table::kEnrolment)));
    const auto note_user = [&](UserId user) {
      if (user != kLhashdUser) enrolment.last_user = std::max(enrolment.last_user, user);
    };
    TRY(plan_.ledger().scan_facts([&](Fact kind, const FactRow& fact) {
      const std::string_view fields = fact.key.substr(1);
      if (kind == Fact::kSigner) note_user(fact_value<UserId>(fact.value));
      if (kind == Fact::kStream || kind == Fact::kQuota) note_user(fact_value<UserId>(fields));
      if (kind == Fact::kAccess && fact_value<FilegroupId>(fields) != kCheckpointFilegroup) {
        last_filegroup_ = std::max(last_filegroup_, fact_value<FilegroupId>(fields));
      }
      return Status();
    }));
    ASSIGN(const uint64_t filegroups, number_in(core_.journal, Table::kLastFilegroup));
    const uint64_t era = era_of(root_.sequence);
    const uint64_t gap = kIdGap * (std::max(era_of(last_sequence()), era) - era + 1);
    const auto past = [&](uint64_t id) {
      return static_cast<uint32_t>(std::min<uint64_t>(id + gap, UINT32_MAX));
    };
    // A writer can name any inode number in a store, and must not use the ids up that way.
    const uint64_t mounts = raw(totals_.last_mount);
    totals_.last_mount =
        MountId{past(std::clamp<uint64_t>(raw(last_mount_), mounts, mounts + (gap << 8)))};
    enrolment.last_user = UserId{past(raw(enrolment.last_user))};
    Batch batch;
    batch.put(key_of(Table::kTotals), encode_row(totals_));
    batch.put(key_of(Table::kEnrolment), encode_row(enrolment));
    batch.put(key_of(Table::kLastFilegroup),
              encode_row(NumberRow{past(std::max<uint64_t>(filegroups, raw(last_filegroup_)))}));
    return core_.journal.write(batch);
  }

  // Returns the numbers of their findings.
  Result<std::set<uint64_t>> copy_proofs() {
    Disk& disk = core_.env.disk;
    const std::string from = config_.state_dir + "/proofs";
    const std::string to = core_.config.state_dir + "/proofs";
    std::set<uint64_t> numbers;
    if (!disk.exists(from)) return numbers;
    TRY(disk.make_directories(to));
    ASSIGN(const auto names, disk.list(from));
    for (const std::string& name : names) {
      uint64_t number = 0;
      std::from_chars(name.data(), name.data() + name.size(), number);
      if (name != fmt::format("{}.proof", number) || number > kMaxFindings) continue;
      const auto proof = read_file(disk, fmt::format("{}/{}", from, name), kMaxProofBytes);
      if (!proof) continue;  // it stays with the old state
      TRY(replace_file(disk, fmt::format("{}/{}", to, name), *proof));
      numbers.insert(number);
    }
    return numbers;
  }

  Status record_finding() {
    ASSIGN(const auto proofs, copy_proofs());
    std::map<uint64_t, Finding> all;
    const auto gather = [&](const Finding& finding) {
      all.emplace(finding.number, finding);
      return true;
    };
    TRY(Findings(core_.env, core_.journal, "").scan(0, gather));
    // The old state may know of later ones, if it can be read that far.
    if (old_ != nullptr) (void)Findings(core_.env, *old_, "").scan(0, gather);
    const uint64_t number =
        std::max(all.empty() ? 0 : all.rbegin()->first, proofs.empty() ? 0 : *proofs.rbegin()) + 1;
    all[number] = {.number = number,
                   .state = FindingState::kClosed,
                   .seconds = now_seconds(core_.env.clock),
                   .kind = "recovery",
                   .topic = std::to_string(number),
                   .explanation = explanation()};
    report_.set_finding(number);
    Batch batch;
    for (auto& [its_number, finding] : all) {
      if (!proofs.contains(its_number)) finding.proof_bytes = 0;
      Findings::put(finding, batch);
    }
    return core_.journal.write(batch);
  }

  std::string explanation() const {
    uint64_t inodes = 0;
    for (const recovery::Inodes& group : report_.inodes()) inodes += group.count();
    return fmt::format(
        "The administrator rebuilt lhashd's state from the checkpoint at grant {}, with the store "
        "at grant {}. Later changes to {} inodes and {} rules were lost.{}",
        root_.sequence, report_.store_sequence(), inodes, report_.lost_rules_size(),
        report_.staleness().empty() ? "" : " The store was not current: " + report_.staleness());
  }

  Core& core_;
  StoreReader& store_;
  RestartPlan& plan_;
  const Config& config_;  // with the state's own directory
  const RecoveryRequest& request_;
  Journal* const old_;
  const ServerKeys keys_;

  std::vector<Seen> seen_;
  std::vector<KnownGrant> grants_;
  Position sealed_;
  CheckpointRoot root_;
  TotalsRow totals_;
  MountId last_mount_{};
  FilegroupId last_filegroup_{};
  std::set<InodeNumber> replaced_earlier_;  // than the checkpoint that names them
  InodeList inodes_;
  recovery::Recovery report_;
};

// `is_worth_keeping` says whether a failure left work that the next run must finish.
Result<recovery::Recovery> build_state(const Env& env, const Config& config, const Config& staged,
                                       const RecoveryRequest& request, Journal* old,
                                       bool& is_worth_keeping) {
  const Credentials self{config.site, config.identity};
  auto journal = open_level_journal(env.disk, staged.state_dir, true, [] {});
  if (!journal && journal.error().code == Errc::kCorrupt) is_worth_keeping = false;
  TRY(journal);
  Core core(env, staged, self, **journal);
  StoreReader store(core);
  ASSIGN(const auto plan, RestartPlan::open(core, store));
  if (!plan->is_settled()) {
    is_worth_keeping = false;
    TRY(Rebuilder(core, store, *plan, config, request, old).plan());
  }
  is_worth_keeping = true;
  ASSIGN(auto report, find_report<recovery::Recovery>(core.journal, RecoveryRow::kRecovery));
  if (!report && !report.emplace().ParseFromString(plan->report())) {
    return damaged_row(key_of(RecoveryRow::kRecovery));
  }
  ASSIGN(const uint64_t sequence, plan->carry_out());
  ASSIGN(const Position head, store.head());
  // Any writer can still open a new stream, whose links the first prune picks up.
  if (era_of(head.sequence) != era_of(sequence)) {
    is_worth_keeping = false;
    return fail(Errc::kStale, "the store has changed since an earlier try; run this again");
  }
  if (env.disk.exists(config.state_dir)) {
    report->set_set_aside(free_name_beside(env.disk, config.state_dir));
  }
  TRY(write_report(core.journal, RecoveryRow::kRecovery, *report));
  return std::move(*report);
}

}  // namespace

Result<recovery::Recovery> recover(const Env& env, const Config& settings,
                                   const RecoveryRequest& request) {
  Config config = settings;
  config.state_dir = without_final_slash(config.state_dir);
  Config staged = config;
  staged.state_dir += ".recovering";
  Disk& disk = env.disk;

  ASSIGN(OldState old, OldState::open(env, config));
  if (old.journal && !request.replaces_sound_state && !disk.exists(staged.state_dir)) {
    auto done = find_report<recovery::Recovery>(*old.journal, RecoveryRow::kRecovery);
    if (done && *done) return std::move(**done);
  }
  bool is_worth_keeping = disk.exists(staged.state_dir);
  auto report = build_state(env, config, staged, request, old.journal.get(), is_worth_keeping);
  if (!report && !is_worth_keeping) TRY(remove_tree(disk, staged.state_dir));
  TRY(report);
  old.journal.reset();
  if (disk.exists(config.state_dir)) {
    if (const Status moved = disk.rename(config.state_dir, report->set_aside()); !moved) {
      return fail(moved.error(), "move the old state away yourself, and run this again");
    }
  }
  TRY(disk.rename(staged.state_dir, config.state_dir));
  TRY(disk.sync_directory(parent_directory(config.state_dir)));
  TRY(RestartPlan::discard(disk, config.state_dir));
  return report;
}

}  // namespace safius::lhashd
