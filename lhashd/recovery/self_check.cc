#include "lhashd/recovery/self_check.h"

#include "common/log.h"
#include "common/os/interrupt.h"
#include "common/wire/court.pb.h"
#include "common/wire/people.pb.h"
#include "common/wire/recovery.pb.h"
#include "lhashd/attachment.h"
#include "lhashd/notary/notary.h"
#include "lhashd/recovery/rows.h"

namespace safius::lhashd {
namespace {

Error rolled_back_error(std::string_view how) {
  return fail(Errc::kRolledBack,
              "lhashd was rolled back, and serves nothing: {}; stop it, and put the latest copy "
              "of its state back or run `safius-admin recover`",
              how)
      .value();
}

Error acceptance_error() {
  return {Errc::kRolledBack,
          "lhashd serves nothing until `safius-admin accept-loss` has finished; if that was cut "
          "short, run it again"};
}

// The number of a rule change in the link that lhashd signed and has forgotten, or 0.
Result<uint64_t> forgotten_rule_change(Core& core, const Receipt& link) {
  const ServerKeys keys = server_keys(core);
  const auto change = RuleChange::verify(keys.site, keys.lhashd, link.subject);
  if (!change || change->incarnation <= core.sender.granted()) return 0;
  ASSIGN(const auto own, core.journal.get(key_of(Table::kRuleChanges, change->incarnation)));
  return own && own->starts_with(link.subject.body()) ? 0 : change->incarnation;
}

}  // namespace

Result<bool> satisfies(Journal& journal, uint64_t era, const Mark& mark) {
  if (mark.era != era) return mark.era < era;
  ASSIGN(const auto last, find_row<NumberRow>(journal, key_of(RecoveryRow::kRunMarks, mark.run)));
  return last.value_or(NumberRow{}).value >= mark.number;
}

SelfCheck::SelfCheck(Notary& notary)
    : notary_(notary),
      run_(notary.core.env.random.make<RunId>()),
      comparison_(notary.core.env.clock, "checking the state", {}, [this] {
        try_comparison();
        return Status();
      }) {}

Status SelfCheck::load() {
  Journal& journal = notary_.core.journal;
  ASSIGN(const auto how, journal.get(key_of(RecoveryRow::kRolledBack)));
  if (how) halt(rolled_back_error(*how));
  ASSIGN(const auto acceptance,
         find_report<recovery::Acceptance>(journal, RecoveryRow::kAcceptance));
  if (acceptance && acceptance->stage() == recovery::Acceptance::RESTARTING) {
    halt(acceptance_error());
  }
  ASSIGN(const auto recovered, journal.get(key_of(RecoveryRow::kRecovery)));
  if (!recovered) return {};
  Batch batch;
  batch.erase(key_of(RecoveryRow::kRecovery));
  return journal.write(batch);
}

Status SelfCheck::check_serving() {
  if (!is_halted_) return {};
  const std::lock_guard lock(mutex_);
  return Failure(*halt_);
}

Status SelfCheck::check_method(uint16_t method) {
  switch (method) {
    case lhash::STATUS:
    case people::WHO_AM_I:
    case people::LIST_INCIDENTS:
    case court::LIST_FINDINGS:
    case court::GET_PROOF:
    case court::LIST_KEYS:
    case recovery::ACCEPT_LOSS:
      return {};
    default:
      return check_serving();
  }
}

void SelfCheck::halt(const Error& reason) {
  {
    const std::lock_guard lock(mutex_);
    if (halt_) return;
    halt_ = reason;
    is_halted_ = true;
  }
  log::error("{}", reason.message);
  // A mount gives up the locks that it has cached once it is refused.
  Core& core = notary_.core;
  const std::lock_guard lock(core.mutex);
  for (const auto& [id, mount] : core.mounts.all()) disconnect(core, *mount);
}

Failure SelfCheck::halt_as_rolled_back(std::string_view how) {
  // What a later leader has signed is no sign of a rollback.
  if (const Status current = notary_.core.journal.check_in_charge(); !current) {
    return Failure(current.error());
  }
  if (!is_halted_) {
    halt(rolled_back_error(how));
    Batch batch;
    batch.put(key_of(RecoveryRow::kRolledBack), std::string(how));
    // The journal reports its own failure, and the next start finds the same evidence.
    (void)notary_.core.journal.write(batch);
  }
  return Failure(check_serving().error());
}

void SelfCheck::halt_and_reopen() {
  halt(acceptance_error());
  reopen();
}

Status SelfCheck::hear(const Mark& mark, Duration patience) {
  Core& core = notary_.core;
  ASSIGN(const bool is_satisfied, satisfies(core.journal, era(), mark));
  if (!is_satisfied) {
    return halt_as_rolled_back(fmt::format(
        "a fileserver shows its signed mark {}, which its state has not reached", mark.number));
  }
  std::unique_lock lock(mutex_);
  if (!is_compared_ && patience > Duration()) {
    const uint64_t awaited = tries_begun_ + 1;
    const Instant deadline = core.env.clock.now() + patience;
    comparison_.wake();
    TRY(wait_for(core.env.clock, try_ended_, lock, [&] {
      return is_compared_ || tries_ended_ >= awaited || core.stopping ||
             core.env.clock.now() >= deadline;
    }));
  }
  lock.unlock();
  if (core.stopping) return connection_closed();
  return check_serving();
}

Result<std::string> SelfCheck::issue_mark() {
  Core& core = notary_.core;
  const std::lock_guard issuing(issuing_);
  const uint64_t rules = core.rules.incarnation();
  std::unique_lock lock(core.mutex);
  const auto& mounts = core.mounts.all();
  const std::tuple progress(core.commits, rules,
                            mounts.empty() ? MountId{} : mounts.rbegin()->first);
  lock.unlock();
  if (!mark_.empty() && progress == covered_) return mark_;

  ASSIGN(const auto last, find_row<NumberRow>(core.journal, key_of(RecoveryRow::kLastMark)));
  const Mark mark{era(), last.value_or(NumberRow{}).value + 1, run_};
  Batch batch;
  batch.put(key_of(RecoveryRow::kLastMark), encode_row(NumberRow{mark.number}));
  batch.put(key_of(RecoveryRow::kRunMarks, run_), encode_row(NumberRow{mark.number}));
  TRY(core.journal.write(batch));
  covered_ = progress;
  mark_ = Signed::sign(mark.encode(core.config.site), core.self.identity).bytes();
  return mark_;
}

uint64_t SelfCheck::era() const { return era_of(notary_.core.evidence.sealed()); }

// The challenge looks for seals and orders that lhashd has forgotten.
Status SelfCheck::compare_with_chain() {
  Core& core = notary_.core;
  const std::lock_guard lock(notary_.mutex);
  const uint64_t held =
      std::max(core.evidence.latest().sequence, notary_.ledger->seal().position.sequence);
  ASSIGN(const Chain::Answer answer, notary_.chain.challenge());
  const uint64_t head = answer.testimony.head.sequence;
  for (uint64_t next = held + 1; next <= head; ++next) {
    ASSIGN(const Receipt link, notary_.chain.link(next, head));
    ASSIGN(const uint64_t forgotten, forgotten_rule_change(core, link));
    if (forgotten == 0) continue;
    return halt_as_rolled_back(
        fmt::format("storaged shows its rule change {}, which its state lacks", forgotten));
  }
  return {};
}

// storaged need not be up, and the Court has recorded whatever it did wrong.
void SelfCheck::try_comparison() {
  std::unique_lock lock(mutex_);
  ++tries_begun_;
  const bool was_compared = is_compared_;
  lock.unlock();
  const Status compared = was_compared ? Status() : compare_with_chain();
  if (!compared) log::debug("the state is not yet checked: {}", compared.error().message);
  lock.lock();
  is_compared_ = compared.has_value();
  ++tries_ended_;
  try_ended_.notify_all();
}

}  // namespace safius::lhashd
