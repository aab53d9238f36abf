#include "tests/sim/runs.h"

#include <algorithm>
#include <array>

#include "tests/sim/examination.h"
#include "tests/sim/faults.h"
#include "tests/sim/parties.h"
#include "tests/sim/traitors.h"
#include "tests/sim/world/dice.h"
#include "tests/sim/world/network.h"
#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

// Longer than any time-out of the product.
constexpr Duration kLongestRun = std::chrono::minutes(12);

// All but the first are chores.
constexpr std::array<std::string_view, 6> kOperations = {"commit",     "prune",    "checkpoint",
                                                         "compaction", "snapshot", "rotation"};
constexpr std::array<Chore, 5> kChores = {Chore::kPrune, Chore::kCheckpoint, Chore::kCompaction,
                                          Chore::kSnapshot, Chore::kRotation};

Site& open_site(const Plan& plan) {
  trace("{}", plan.describe());
  spawn(current_process(), [] {
    sleep_for(kLongestRun);
    broken("progress", "the run does not end");
  });
  network.longest_latency = dice.among<Duration>(
      {std::chrono::microseconds(100), std::chrono::milliseconds(2), plan.lease / 50});
  network.window_bytes = dice.among({16 * kKiB, kMiB});
  Site& site = *new Site(plan);
  set_jitter(plan.jitter);
  for (size_t i = 0; i < site.fileservers.size(); ++i) {
    site.fileservers[i].start(
        [&site, i] { run_fileserver(site, i == 1 ? Person::kBob : Person::kAdmin); });
  }
  return site;
}

void run_on(Machine& machine, std::function<void()> job) {
  spawn(current_process(), [&machine, job = std::move(job)] { machine.run(job); });
}

// Makes a copy of the run for each way to cut the power at each step of a disk.
class Cutter {
 public:
  Cutter(Site& site, std::string name, uint64_t only_cut, size_t jobs)
      : site_(site), name_(std::move(name)), only_cut_(only_cut), jobs_(jobs) {
    for (Machine* machine : site.machines()) {
      machine->disk.on_step = [this, machine] { cut(*machine); };
    }
  }

  bool has_cut() const { return has_cut_; }

 private:
  void cut(Machine& machine) {
    tally("cuts: a step of a disk");
    for (const Loss loss : {Loss::kAll, Loss::kSome, Loss::kNone}) {
      if (!branch()) continue;
      if (dice.one_in(2)) {
        cut_all_power(site_, loss);
      } else {
        machine.cut_power(loss, dice.spread(site_.plan.lease));
      }
      if (dice.one_in(2)) crash_after_steps(site_, machine, dice.between(1, 60), true);
      return;
    }
    if (!branch()) return;
    machine.disk.faults.sync_one_in = 1;
    kill_after_failed_sync(site_, machine);
  }

  // True in the copy.
  bool branch() {
    ++cuts_;
    if (only_cut_ != 0 && cuts_ != only_cut_) return false;
    if (!fork_run(fmt::format("{} --cut {}", name_, cuts_), jobs_)) return false;
    dice.seed(cuts_);
    stop_accidents(site_);
    note("cuts: the power goes");
    return has_cut_ = true;
  }

  Site& site_;
  const std::string name_;
  const uint64_t only_cut_;
  const size_t jobs_;
  uint64_t cuts_ = 0;
  bool has_cut_ = false;
};

uint64_t count_of(std::string_view event) {
  const auto found = tallies().find(event);
  return found == tallies().end() ? 0 : found->second;
}

// Some flushes have nothing to commit, so it waits for several.
void await_commit(const Cutter& cutter) {
  for (const auto& [event, more] :
       {std::pair("calls: a change", 8), std::pair("calls: a flush is acknowledged", 4)}) {
    for (const uint64_t wanted = count_of(event) + more;
         !cutter.has_cut() && count_of(event) < wanted;) {
      sleep_for(std::chrono::milliseconds(1));
    }
  }
}

}  // namespace

void run_seed(uint64_t seed) {
  dice.seed(seed);
  Site& site = open_site(Plan::draw());
  run_on(site.desk, [&] { administer(site); });
  Machine den("mallory");
  if (site.plan.traitor == Traitor::kRogueFileserver) run_on(den, [&] { run_rogue(site); });
  Thread* const corrupter = spawn(current_process(), [&] {
    if (site.plan.has_hostile_store()) corrupt_store(site);
  });
  cause_accidents(site);
  site.is_winding_down = true;
  join(corrupter);
  den.kill({});
  examine(site);
}

std::span<const std::string_view> operation_names() { return kOperations; }

void run_power_cuts(std::string_view operation, uint64_t seed, uint64_t only_cut, size_t jobs) {
  dice.seed(seed);
  Site& site = open_site({.longest_pause_for_thought = std::chrono::seconds(1),
                          .lease = std::chrono::milliseconds(500),
                          .power_cuts = true});
  // So that there is an earlier seal and checkpoint to replace, and dead space to return.
  sleep_for(site.plan.length);
  site.desk.run([&] { works("a checkpoint", do_chore(site, Chore::kCheckpoint)); });
  sleep_for(site.plan.length);
  const size_t which =
      std::find(kOperations.begin(), kOperations.end(), operation) - kOperations.begin();
  if (operation == "compaction") {
    site.desk.run([&] { works("a checkpoint", do_chore(site, Chore::kCheckpoint)); });
  }

  Cutter cutter(site, fmt::format("--power-cuts {} --seed {}", operation, seed), only_cut, jobs);
  site.desk.run([&] {
    if (which == 0) return await_commit(cutter);
    Status done = do_chore(site, kChores.at(which - 1));
    if (!cutter.has_cut()) works(operation, std::move(done));
  });
  if (cutter.has_cut()) sleep_for(2 * site.plan.lease);
  stop_accidents(site);
  await_runs();
  site.is_winding_down = true;
  examine(site);
}

}  // namespace safius::sim
