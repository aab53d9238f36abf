#include "tests/sim/parties.h"

#include "common/os/interrupt.h"
#include "common/wire/court.pb.h"
#include "common/wire/operators.pb.h"
#include "common/wire/snapshot.pb.h"
#include "common/wire/storage.pb.h"
#include "nbd_volmgr/people/key_sharing.h"
#include "tests/sim/application.h"
#include "tests/sim/world/dice.h"
#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

// Errors from before the calm are reported once each, and may take a retry's pause to clear.
constexpr int kMostTriesWhenCalm = 20;
constexpr Duration kPauseWhenCalm = std::chrono::milliseconds(500);

void work(Site& site, Application& application, bool uses_volume) {
  const Machine& machine = *current_process().machine;
  while (!site.is_winding_down && !machine.should_stop()) {
    // Somebody kills the waiting process.
    const Time patience = dice.one_in(16) ? now() + dice.spread(site.plan.lease) : kForever;
    std::optional<InterruptScope> scope;
    if (patience != kForever) scope.emplace([=] { return now() > patience; });
    const Status done = dice.one_in(5)                  ? application.flush()
                        : uses_volume && dice.one_in(6) ? application.use_volume()
                                                        : application.use_files();
    if (!done) site.judge("a call", done.error());
    sleep_for(dice.spread(site.plan.longest_pause_for_thought));
    if (!done) sleep_for(site.plan.lease / 8);
  }
}

void prove_alive(Application& application) {
  for (int tries = 1;; ++tries) {
    Status marked = application.leave_mark();
    if (marked) break;
    if (tries == kMostTriesWhenCalm) works("a write after the faults", std::move(marked));
    sleep_for(kPauseWhenCalm);
  }
  works("signing off after the faults", application.close());
}

Status change_snapshots(Site& site, LhashLine& line, bool creates) {
  snapshot::NameCall call;
  const Tick began = site.model.tick();
  if (creates) {
    call.set_name(fmt::format("snapshot-{}", began));
    TRY(order(line, snapshot::CREATE, call));
    site.snapshots[call.name()] = began;
    return {};
  }
  if (site.snapshots.empty()) return {};
  call.set_name(dice.among(site.snapshots).first);
  site.snapshots.erase(call.name());
  return order(line, snapshot::DELETE, call);
}

Status compact(Site& site) {
  ASSIGN(const auto store, site.call_storaged());
  storage::CompactReply reply;
  TRY(store->call(storage::COMPACT, storage::CompactCall(), reply));
  if (reply.returned_bytes() > 0) tally("chores: a compaction returns space");
  return {};
}

}  // namespace

void run_fileserver(Site& site, Person person) {
  Machine& machine = *current_process().machine;
  const auto manager = VolumeManager::start(own_env(), site.profile_of(person), machine.name());
  if (!manager) return site.judge("starting", manager.error());
  Application application(site, **manager);
  Thread* const second = spawn(current_process(), [&] { work(site, application, false); });
  work(site, application, true);
  join(second);
  if (machine.should_stop()) {
    if (const Status closed = application.close(); !closed) site.judge("closing", closed.error());
    return;
  }
  while (!site.is_calm) sleep_for(kPauseWhenCalm);
  prove_alive(application);
  machine.retire();
}

Status set_access_of_bob(Site& site, Access access) {
  ASSIGN(const auto line, site.call_lhashd());
  const Credentials admin = site.profile_of(Person::kAdmin).credentials;
  return KeySharing{*line, admin, own_env().random}.set_member(site.share.id, "bob", access);
}

Status do_chore(Site& site, Chore chore) {
  trace("starts chore {}", raw(chore));
  if (chore == Chore::kCompaction) return compact(site);
  ASSIGN(const auto line, site.call_lhashd());
  switch (chore) {
    case Chore::kPrune:
      TRY(order(*line, court::PRUNE));
      tally("chores: a prune");
      return {};
    case Chore::kCheckpoint:
      TRY(order(*line, snapshot::RELEASE_SPACE));
      tally("chores: a checkpoint");
      return {};
    case Chore::kRotation: {
      const Credentials admin = site.profile_of(Person::kAdmin).credentials;
      TRY(KeySharing{*line, admin, own_env().random}.rotate(site.share.id));
      tally("chores: a key rotation");
      return {};
    }
    case Chore::kAudit: {
      operators::AuditCall call;
      call.set_sample_chunks(dice.among({0, 5}));
      return order(*line, operators::AUDIT, call);
    }
    case Chore::kRevocation:
      // bob may not free what he replaced just before.
      site.may_leak = true;
      TRY(set_access_of_bob(site, dice.among({Access::kNone, Access::kRead})));
      tally("chores: a revocation");
      sleep_for(dice.spread(site.plan.lease));
      return set_access_of_bob(site, Access::kWrite);
    default:
      return change_snapshots(site, *line, chore == Chore::kSnapshot);
  }
}

void administer(Site& site) {
  const uint64_t kinds = raw(Chore::kRevocation) + (site.plan.revocations ? 3 : 0);
  while (true) {
    sleep_for(dice.up_to(site.plan.length / 2));
    if (site.is_winding_down) return;
    const Chore chore = std::min(static_cast<Chore>(dice.below(kinds)), Chore::kRevocation);
    if (const Status done = do_chore(site, chore); !done) site.judge("a chore", done.error());
  }
}

}  // namespace safius::sim
