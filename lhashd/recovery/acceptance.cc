#include "lhashd/recovery/acceptance.h"

#include "common/log.h"
#include "lhashd/audit/auditor.h"
#include "lhashd/audit/owed_blocks.h"
#include "lhashd/checkpoint/checkpointer.h"
#include "lhashd/checkpoint/snapshots.h"
#include "lhashd/notary/disputes.h"
#include "lhashd/notary/pruning.h"
#include "lhashd/recovery/inode_list.h"
#include "lhashd/recovery/restart_plan.h"
#include "lhashd/recovery/rows.h"
#include "lhashd/recovery/self_check.h"

namespace safius::lhashd {
namespace {

using recovery::Acceptance;

Status save_acceptance(Core& core, const Acceptance& report) {
  return write_report(core.journal, RecoveryRow::kAcceptance, report);
}

Result<std::vector<Finding>> open_findings_of(Notary& notary) {
  std::vector<Finding> open;
  TRY(notary.findings.scan(0, [&](const Finding& finding) {
    if (finding.state == FindingState::kOpen) open.push_back(finding);
    return true;
  }));
  return open;
}

// Has the proofs drawn up. Returns whether the chain is sound.
Result<bool> gather_proofs(Core& core) {
  Notary& notary = *core.notary;
  // An outage is no loss.
  TRY(StoreReader(core).head());
  TRY(judge_chain(notary));
  if (const Result<Pruned> pruned = prune(notary); !pruned) {
    const Errc code = pruned.error().code;
    TRY(core.journal.writable());
    TRY(notary.self_check->check_serving());
    if (code == Errc::kCorrupt || code == Errc::kRolledBack) return false;
    if (code != Errc::kUnavailable) return Failure(pruned.error());
    TRY(StoreReader(core).head());
    TRY(notary.court.note_silence(pruned.error()));
    return false;
  }
  TRY(core.auditor->audit(0));
  return true;
}

Status add_open_findings(Core& core, bool allows_unproven, Acceptance& report) {
  ASSIGN(const auto open, open_findings_of(*core.notary));
  std::set<uint64_t> numbers(report.findings().begin(), report.findings().end());
  for (const Finding& finding : open) {
    if (!numbers.insert(finding.number).second || finding.proof_bytes > 0 || allows_unproven)
      continue;
    return fail(Errc::kNotPermitted,
                "finding {} has no proof, so its loss could never be held against anybody: {} To "
                "accept it all the same, add --unproven",
                finding.number, finding.explanation);
  }
  if (numbers.empty()) {
    return fail(Errc::kNotFound,
                "there is no loss to accept: the chain is sound, the store has every block, and no "
                "finding is open");
  }
  report.mutable_findings()->Assign(numbers.begin(), numbers.end());
  return {};
}

// Orders the write-offs while fileservers go on working.
class WriteOffs {
 public:
  WriteOffs(Core& core, bool allows_unproven, Acceptance& report)
      : core_(core), allows_unproven_(allows_unproven), report_(report) {}

  Status run() {
    TRY(visit_lost_blocks(core_, *core_.notary->ledger, {}, [&](const BlockRef& block) {
      lost_.push_back(block.address);
      return lost_.size() < kMaxAdjustments ? Status() : order();
    }));
    return order();
  }

 private:
  Status order() {
    if (lost_.empty()) return {};
    Notary& notary = *core_.notary;
    // What was freed before it was looked for is no loss.
    TRY(prune(notary));
    Order write_offs;
    for (const Address& address : std::exchange(lost_, {})) {
      ASSIGN(const std::string row, notary.ledger->row(RowName::of(address)));
      ASSIGN(const LedgerEntry entry, LedgerEntry::decode(row));
      ASSIGN(const bool is_lost, entry.is_owed() ? confirm_loss(address) : false);
      if (!is_lost) continue;
      TRY(note(address, entry));
      write_offs.adjustments.push_back({AdjustmentKind::kWriteOff, address});
    }
    TRY(add_open_findings(core_, allows_unproven_, report_));
    // A run that was cut short has counted some of the same blocks, and some that are gone by now.
    if (amount_.blocks >= report_.lost_blocks()) {
      report_.set_lost_blocks(amount_.blocks);
      report_.set_lost_bytes(amount_.bytes);
      report_.clear_inodes();
      TRY(inodes_.append_to(*report_.mutable_inodes(), core_.journal));
    }
    TRY(save_acceptance(core_, report_));
    TRY(notary.order(std::move(write_offs)));
    TRY(prune(notary));
    return {};
  }

  // A load's answer is not signed, and storaged may have kept this loss from the audit.
  Result<bool> confirm_loss(const Address& address) {
    Notary& notary = *core_.notary;
    if (notary.findings.counts().open_verdicts >= kMaxOpenBlockFindings) return true;
    ASSIGN(const auto known, notary.findings.find(name_of(Offence::kLostBlock), address.str()));
    if (known && known->state == FindingState::kOpen) return true;
    ASSIGN(const Ruling ruling, judge_block(notary, address));
    return ruling.outcome == Ruling::Outcome::kFault;
  }

  Status note(const Address& address, const LedgerEntry& entry) {
    amount_.add({1, entry.size()});
    for (const Reference& reference : entry.references()) {
      ASSIGN(const auto row,
             find_row<InodeRow>(core_.journal, key_of(Table::kInodes, reference.inode)));
      if (!row) continue;
      inodes_.add(row->idata.filegroup, "damaged", reference.inode);
      if (row->idata.address == address) report_.set_must_restart(true);
    }
    return {};
  }

  Core& core_;
  const bool allows_unproven_;
  Acceptance& report_;
  std::vector<Address> lost_;
  Amount amount_;
  InodeList inodes_;
};

Status judge_and_write_off(Core& core, bool allows_unproven, Acceptance& report) {
  ASSIGN(const bool is_chain_sound, gather_proofs(core));
  TRY(add_open_findings(core, allows_unproven, report));
  report.set_stage(Acceptance::WRITING_OFF);
  TRY(save_acceptance(core, report));
  log::info("the administrator accepts the loss of {} findings", report.findings_size());
  if (is_chain_sound) TRY(WriteOffs(core, allows_unproven, report).run());
  if (!is_chain_sound || report.must_restart()) {
    TRY(RestartPlan::discard(core.env.disk, core.config.state_dir));
    report.set_stage(Acceptance::RESTARTING);
    return save_acceptance(core, report);
  }
  for (const uint64_t number : report.findings()) {
    ASSIGN(const Finding finding, core.notary->findings.get(number));
    TRY(core.notary->findings.settle(finding.kind, finding.topic, FindingState::kAccepted));
  }
  report.set_stage(Acceptance::FINISHING);
  return save_acceptance(core, report);
}

Status delete_lost_snapshots(Core& core, Acceptance& report) {
  StoreReader store(core);
  for (const auto& [name, row] : core.checkpointer->snapshots().all()) {
    Address last_page;
    const auto load = [&](const BlockRef& page) {
      last_page = page.address;
      return store.load(page);
    };
    CheckpointReader tables(core.config.site, row.root, load, std::make_shared<PageCache>());
    Status read = tables.scan("", "", [](std::string_view, std::string_view) { return true; });
    if (read) continue;
    if (read.error().code != Errc::kCorrupt) return read;
    ASSIGN(const LedgerEntry page, core.notary->ledger->draft().entry(last_page));
    if (page.is_owed()) return fail(read.error(), "run this again, to prove one more loss");
    const auto& listed = report.lost_snapshots();
    if (std::find(listed.begin(), listed.end(), name) == listed.end()) {
      report.add_lost_snapshots(name);
    }
    TRY(save_acceptance(core, report));
    TRY(core.checkpointer->delete_snapshot(name));
  }
  return {};
}

Status list_damaged_snapshots(Core& core, Acceptance& report) {
  Snapshots::Rows intact = core.checkpointer->snapshots().all();
  report.clear_damaged_snapshots();
  return core.notary->ledger->scan({}, [&](const Digest&, std::string_view row) -> Result<bool> {
    ASSIGN(const LedgerEntry entry, LedgerEntry::decode(row));
    if (!entry.is_written_off() || entry.owner().filegroup == kCheckpointFilegroup) return true;
    std::erase_if(intact, [&](const auto& snapshot) {
      const bool is_hit = entry.is_kept_by(snapshot.second.root.hold);
      if (is_hit) report.add_damaged_snapshots(snapshot.first);
      return is_hit;
    });
    return !intact.empty();
  });
}

Status renew_checkpoints(Core& core, Acceptance& report) {
  TRY(core.checkpointer->take_afresh());
  TRY(delete_lost_snapshots(core, report));
  TRY(list_damaged_snapshots(core, report));
  report.set_stage(Acceptance::FINISHED);
  return save_acceptance(core, report);
}

}  // namespace

Result<recovery::AcceptLossReply> accept_loss(Core& core, const recovery::AcceptLossCall& call) {
  SelfCheck& self_check = *core.notary->self_check;
  const std::lock_guard lock(self_check.accepting);
  ASSIGN(auto earlier, find_report<Acceptance>(core.journal, RecoveryRow::kAcceptance));
  recovery::AcceptLossReply reply;
  Acceptance& report = *reply.mutable_acceptance();
  if (earlier) report = std::move(*earlier);
  if (report.stage() == Acceptance::RESTARTING) {
    if (call.follows_up() && !report.failure().empty()) {
      return fail(Errc::kIo, "{}; lhashd serves nothing until this has been run again",
                  report.failure());
    }
    report.clear_failure();
    TRY(save_acceptance(core, report));
  } else {
    TRY(self_check.check_serving());
    // More may have been lost since a run that was cut short.
    if (report.stage() == Acceptance::WRITING_OFF || !call.follows_up()) {
      if (report.stage() != Acceptance::WRITING_OFF) report.set_must_restart(false);
      TRY(judge_and_write_off(core, call.unproven(), report));
    }
  }
  if (report.stage() == Acceptance::RESTARTING) {
    self_check.halt_and_reopen();
    reply.set_is_restarting(true);
  } else if (report.stage() == Acceptance::FINISHING) {
    TRY(renew_checkpoints(core, report));
  }
  return reply;
}

Status end_acceptance(Core& core) {
  const std::lock_guard lock(core.notary->self_check->accepting);
  ASSIGN(const auto report, find_report<Acceptance>(core.journal, RecoveryRow::kAcceptance));
  if (!report || report->stage() != Acceptance::FINISHED) return {};
  Batch batch;
  batch.erase(key_of(RecoveryRow::kAcceptance));
  return core.journal.write(batch);
}

}  // namespace safius::lhashd
