#include "lhashd/notary/notary.h"

#include "common/log.h"
#include "common/text.h"
#include "lhashd/core.h"
#include "lhashd/notary/pruning.h"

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
  auto notary = std::make_unique<Notary>(core, std::move(ledger));
  TRY(notary->findings.load());
  ASSIGN(const auto pruned, find_row<NumberRow>(core.journal, key_of(Table::kLastPrune)));
  notary->last_prune_seconds = pruned ? pruned->value : 0;
  return notary;
}

Notary::Notary(Core& its_core, std::unique_ptr<SealedLedger> its_ledger)
    : core(its_core),
      ledger(std::move(its_ledger)),
      findings(core.env, core.journal, core.config.state_dir + "/proofs"),
      court(core, *ledger, findings),
      chain(core, *ledger, findings, court) {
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
  schedule.emplace(core.env.clock, "pruning", core.config.prune_interval, [this]() -> Status {
    TRY(prune(*this));
    return {};
  });
}

Status Notary::order(Order order) {
  const std::lock_guard lock(mutex);
  return chain.append(std::move(order));
}

}  // namespace safius::lhashd
