#include "lhashd/notary/notary.h"

#include "common/log.h"
#include "common/text.h"
#include "lhashd/core.h"
#include "lhashd/notary/pruning.h"
#include "lhashd/recovery/self_check.h"

namespace safius::lhashd {
namespace {

Result<Finding> record_contradiction(Notary& notary, const Evidence::Contradiction& found) {
  if (!found.second.empty()) {
    return notary.court.convict({Offence::kFork, {found.first, found.second}});
  }
  return notary.findings.record(
      {.kind = std::string(kUnproven),
       .explanation = fmt::format(
           "A fileserver showed a grant that is not in the sealed chain, and was refused: {}. The "
           "grant that had its number is pruned, so this is lhashd's record, and no proof.",
           to_hex(bytes_of(found.first)))});
}

// An older journal would in time give orders with its old holds, and so release snapshots.
Status check_journal_is_as_new(Core& core, SealedLedger& ledger) {
  LedgerDraft sealed = ledger.draft();
  ASSIGN(const auto order, read_fact<uint64_t>(sealed, fact_key(Fact::kOrderNumber)));
  ASSIGN(const auto rule, read_fact<uint64_t>(sealed, fact_key(Fact::kRulesIncarnation)));
  ASSIGN(const uint64_t last, last_order_number(core.journal));
  if (order <= last && rule <= core.rules.incarnation()) return {};
  return fail(Errc::kRolledBack,
              "lhashd was rolled back: the state in {} is older than its ledger; put the latest "
              "copy back, or run `safius-admin recover`",
              quote(core.config.state_dir));
}

// An outage or a stuck disk is not recorded, but a server that answers and does not prune is.
Status prune_on_schedule(Notary& notary) {
  const auto is_refusal = [&](const Result<Pruned>& tried) {
    if (tried || tried.error().code != Errc::kUnavailable) return false;
    const std::lock_guard lock(notary.mutex);
    return notary.core.journal.writable() && notary.chain.challenge() && !is_storaged_stuck(notary);
  };
  Result<Pruned> pruned = prune(notary);
  if (!is_refusal(pruned)) return pruned.map([](const Pruned&) {});
  pruned = prune(notary);  // an outage may have ended just now
  if (is_refusal(pruned)) {
    TRY(notary.findings.record(
        {.kind = std::string(kUnresponsive),
         .topic = std::string(kPruningTopic),
         .explanation = fmt::format("The storage server answers, and does not prune: {}. This is "
                                    "lhashd's record, and no proof.",
                                    pruned.error().message)}));
  }
  return pruned.map([](const Pruned&) {});
}

}  // namespace

Result<std::unique_ptr<Notary>> Notary::open(Core& core) {
  const std::string directory = core.config.state_dir + "/ledger";
  ASSIGN(auto ledger, SealedLedger::open(core.env.disk, directory, server_keys(core)));
  if (ledger->seal().position.sequence < core.evidence.sealed()) {
    return fail(Errc::kCorrupt,
                "the ledger in {} is older than the rest of the state; put it back, or run "
                "`safius-admin recover`",
                quote(directory));
  }
  TRY(check_journal_is_as_new(core, *ledger));
  auto notary = std::make_unique<Notary>(core, std::move(ledger));
  TRY(notary->findings.load());
  TRY(notary->self_check->load());
  ASSIGN(const auto pruned, find_row<NumberRow>(core.journal, key_of(Table::kLastPrune)));
  notary->last_prune_seconds = pruned ? pruned->value : 0;
  return notary;
}

Notary::Notary(Core& its_core, std::unique_ptr<SealedLedger> its_ledger)
    : core(its_core),
      ledger(std::move(its_ledger)),
      findings(core.env, core.journal, core.config.state_dir + "/proofs"),
      court(core, *ledger, findings),
      chain(core, *ledger, findings, court),
      self_check(std::make_unique<SelfCheck>(*this)) {
  core.evidence.set_witness([this](const Evidence::Contradiction& found) {
    if (const Result<Finding> finding = record_contradiction(*this, found); !finding) {
      log::error("a fork could not be recorded: {}", finding.error().message);
    }
  });
}

Notary::~Notary() {
  schedule.reset();
  core.evidence.set_witness({});
}

void Notary::start_schedule() {
  self_check->start();
  schedule.emplace(core.env.clock, "pruning", core.config.prune_interval,
                   [this] { return prune_on_schedule(*this); });
}

Status Notary::order(Order order) {
  const std::lock_guard lock(mutex);
  return chain.append(std::move(order));
}

}  // namespace safius::lhashd
