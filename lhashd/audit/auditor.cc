#include "lhashd/audit/auditor.h"

#include <algorithm>
#include <set>

#include "common/crypto/hash.h"
#include "common/log.h"
#include "common/text.h"
#include "lhashd/audit/chunk_sample.h"
#include "lhashd/audit/owed_blocks.h"
#include "lhashd/notary/disputes.h"
#include "lhashd/notary/pruning.h"
#include "lhashd/roster.h"

namespace safius::lhashd {
namespace {

constexpr size_t kMostSuspects = 16384;
constexpr Duration kProgressPause = std::chrono::milliseconds(200);
constexpr uint64_t kBlocksBetweenClockReads = 64;
// How often the schedule looks whether an audit is due. One that failed stays due.
constexpr Duration kSchedulePause = std::chrono::minutes(1);

bool is_cut_short(const AuditTally& tally) {
  return tally.prune_error && tally.prune_error->code == Errc::kUnavailable;
}

// One audit.
class AuditRun {
 public:
  AuditRun(Core& core, const Auditor::Progress& progress)
      : core_(core),
        notary_(*core.notary),
        progress_(progress),
        checker_(core, [this](const BlockRef& block, const Error& cause) {
          return suspect(block, cause);
        }) {}

  Result<AuditTally> run(uint64_t sample_chunks) {
    TRY(settle_ledger());
    TRY(judge_open_findings());
    TRY(sample_chunks == 0 ? check_all() : check_drawn(sample_chunks));
    TRY(checker_.finish());
    TRY(judge_suspects());
    return tally_;
  }

 private:
  Status settle_ledger() {
    const Result<Pruned> pruned = prune(notary_);
    if (!pruned && pruned.error().code == Errc::kInterrupted) return Failure(pruned.error());
    const std::lock_guard lock(notary_.mutex);
    tally_.sequence = notary_.ledger->seal().position.sequence;
    if (!pruned) {
      tally_.prune_error = pruned.error();
      ASSIGN(unsealed_, unsealed_entries(notary_, kPruneRoundWeight));
    }
    LedgerDraft sealed = notary_.ledger->draft();
    ASSIGN(const auto totals, read_fact<LedgerTotals>(sealed, fact_key(Fact::kTotals)));
    tally_.planned_bytes = totals.live.bytes + totals.held.bytes;
    for (const auto& [address, entry] : unsealed_) tally_.planned_bytes += entry.size();
    return {};
  }

  Status judge_open_findings() {
    std::set<Address> blocks;
    TRY(notary_.findings.scan(0, [&](const Finding& finding) {
      if (finding.state == FindingState::kOpen && finding.block.address != Address{} &&
          (finding.kind == name_of(Offence::kLostBlock) || finding.kind == kUnresponsive)) {
        blocks.insert(finding.block.address);
      }
      return true;
    }));
    for (const Address& block : blocks) {
      if (chain_finding_) break;
      TRY(report_progress());
      TRY(judge(block));
    }
    return {};
  }

  Status check_all() {
    TRY(visit_owed_blocks(*notary_.ledger, unsealed_,
                          [this](const BlockRef& block) { return check({block}); }));
    tally_.owed_chunks = tally_.chunks;
    return {};
  }

  Status check_drawn(uint64_t chunks) {
    ChunkSample sample(core_.env.random, chunks);
    TRY(visit_owed_blocks(*notary_.ledger, unsealed_, [&](const BlockRef& block) {
      sample.offer(block);
      return count_step();
    }));
    tally_.owed_chunks = sample.offered_chunks();
    std::vector<Probe> probes = std::move(sample).take();
    tally_.planned_bytes = 0;
    for (const Probe& probe : probes) tally_.planned_bytes += probe.bytes();
    for (Probe& probe : probes) TRY(check(std::move(probe)));
    return {};
  }

  Status check(Probe probe) {
    ++tally_.blocks;
    tally_.chunks += chunk_count(probe.bytes());
    tally_.bytes += probe.bytes();
    TRY(count_step());
    return checker_.add(std::move(probe));
  }

  Status count_step() {
    return ++steps_ % kBlocksBetweenClockReads == 0 ? report_progress() : Status();
  }

  Status report_progress() {
    if (core_.stopping) return fail(Errc::kInterrupted, "lhashd is stopping");
    const Instant now = core_.env.clock.now();
    if (!progress_ || now < next_report_) return {};
    next_report_ = now + kProgressPause;
    return progress_(tally_);
  }

  // A load with no answer is judged at once, so that an outage ends the audit.
  Status suspect(const BlockRef& block, const Error& cause) {
    if (cause.code == Errc::kCorrupt) {
      suspects_.push_back(block.address);
      return suspects_.size() < kMostSuspects ? Status() : judge_suspects();
    }
    TRY(report_progress());
    ASSIGN(const bool is_lost, judge(block.address));
    if (chain_finding_) return stopped_by(*chain_finding_);
    if (is_lost) count_loss(block.address);
    return {};
  }

  Status judge_suspects() {
    if (suspects_.empty()) return {};
    // One prune clears all that were only freed meanwhile.
    const bool is_sealed = !tally_.prune_error && prune(notary_).has_value();
    for (const Address& block : std::exchange(suspects_, {})) {
      TRY(report_progress());
      if (is_sealed) {
        ASSIGN(const LedgerEntry entry, notary_.ledger->draft().entry(block));
        if (!entry.is_owed()) continue;
      }
      const bool is_full =
          is_over_limit_ || notary_.findings.counts().open_about_blocks >= kMaxOpenBlockFindings;
      const bool only_counts = is_full || chain_finding_ || recorded_.contains(block);
      ASSIGN(const bool is_lost, only_counts ? Result<bool>(true) : judge(block));
      if (is_lost) count_loss(block);
    }
    return {};
  }

  // Whether storaged is at fault.
  Result<bool> judge(const Address& block) {
    ASSIGN(Ruling ruling, judge_block(notary_, block));
    if (ruling.outcome != Ruling::Outcome::kFault) return false;
    Finding& finding = ruling.finding;
    if (finding.block.address != block) {
      if (finding.kind == kUnresponsive) return fail(Errc::kUnavailable, "{}", finding.explanation);
      chain_finding_ = std::move(finding);
    } else if (finding.number == 0) {
      is_over_limit_ = true;
    } else {
      recorded_.insert(block);
    }
    return true;
  }

  void count_loss(const Address& block) {
    ++tally_.lost_blocks;
    if (!recorded_.contains(block)) ++tally_.unrecorded_blocks;
  }

  Core& core_;
  Notary& notary_;
  const Auditor::Progress& progress_;
  AuditTally tally_;
  UnsealedEntries unsealed_;
  std::vector<Address> suspects_;
  std::set<Address> recorded_;            // with an open finding that this audit has borne out
  std::optional<Finding> chain_finding_;  // which keeps single blocks from being judged
  bool is_over_limit_ = false;
  uint64_t steps_ = 0;
  Instant next_report_;
  BlockChecker checker_;
};

}  // namespace

Result<std::unique_ptr<Auditor>> Auditor::start(Core& core) {
  TRY(check_sample(core.config.audit_sample));
  auto auditor = std::make_unique<Auditor>(core);
  ASSIGN(const auto last, find_row<NumberRow>(core.journal, key_of(Table::kAudits)));
  auditor->last_audit_seconds_ = last ? last->value : 0;
  const Duration interval = core.config.audit_interval;
  if (interval == Duration()) return auditor;
  const uint64_t now = now_seconds(core.env.clock);
  const std::chrono::seconds passed(now - std::min(now, auditor->last_audit_seconds()));
  auditor->last_scheduled_ = core.env.clock.now() - passed;
  auditor->schedule_.emplace(core.env.clock, "the audit", std::min(interval, kSchedulePause),
                             [self = auditor.get()] { return self->audit_if_due(); });
  return auditor;
}

Result<AuditTally> Auditor::audit(uint64_t sample_chunks, const Progress& progress) {
  TRY(check_sample(sample_chunks));
  Result<AuditTally> tally =
      ++running_ <= kMaxParallelAudits
          ? audit_and_note(sample_chunks, progress)
          : fail(Errc::kBusy, "{} audits are running; wait for one", kMaxParallelAudits);
  --running_;
  return tally;
}

Result<AuditTally> Auditor::audit_and_note(uint64_t sample_chunks, const Progress& progress) {
  ASSIGN(const AuditTally tally, AuditRun(core_, progress).run(sample_chunks));
  log::info("an audit checked {} in {} blocks, and found {} lost", format_size(tally.bytes),
            tally.blocks, tally.lost_blocks);
  if (is_cut_short(tally)) return tally;
  const uint64_t now = now_seconds(core_.env.clock);
  Batch batch;
  batch.put(key_of(Table::kAudits), encode_row(NumberRow{now}));
  TRY(core_.journal.write(batch));
  last_audit_seconds_ = now;
  return tally;
}

Status Auditor::audit_if_due() {
  if (core_.env.clock.now() - last_scheduled_ < core_.config.audit_interval) return {};
  ASSIGN(const AuditTally tally, audit(core_.config.audit_sample));
  if (!is_cut_short(tally)) last_scheduled_ = core_.env.clock.now();
  return tally.prune_error ? Status(Failure(*tally.prune_error)) : Status();
}

}  // namespace safius::lhashd
