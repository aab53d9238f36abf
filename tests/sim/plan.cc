#include "tests/sim/plan.h"

#include <array>

#include "tests/sim/world/dice.h"

namespace safius::sim {

using namespace std::chrono_literals;

namespace {

void draw_faults(Plan& plan) {
  for (bool* const fault : {&plan.crashes, &plan.power_cuts, &plan.pauses, &plan.partitions,
                            &plan.bad_messages, &plan.bad_disks, &plan.full_disks}) {
    *fault = dice.one_in(2);
  }
  plan.lost_disks = dice.one_in(6);
  plan.revocations = dice.one_in(6);
  if (dice.one_in(4)) {
    plan.traitor = dice.among({Traitor::kDamagingStore, Traitor::kRewindingStore,
                               Traitor::kGarblingStore, Traitor::kRogueFileserver});
  }
  if (plan.pauses) {
    plan.jitter.stall_one_in = dice.among({0, 20, 200});
    plan.jitter.longest_stall = dice.among<Duration>({10ms, 2 * plan.lease});
  }
}

}  // namespace

Plan Plan::draw() {
  Plan plan;
  plan.lease = dice.among<Duration>({500ms, 1s, 2s});
  plan.length = plan.lease * dice.between(3, 8);
  plan.fileservers = dice.between(2, 3);
  plan.files = dice.between(1, 5);
  plan.longest_pause_for_thought = plan.length / dice.among({2, 4});
  plan.longest_lull = plan.length / dice.among({2, 4, 8});
  plan.settings = {.cache_bytes = dice.among({16 * kMiB, 64 * kMiB}),
                   .commit_interval = dice.among<Duration>({20ms, 300ms, 1s, 5s}),
                   .lock_idle_time = dice.among<Duration>({2s, 30s}),
                   .synchronous_signing = dice.one_in(16)};
  plan.prune_interval = dice.among<Duration>({0s, plan.length / 3});
  plan.checkpoint_interval = dice.among<Duration>({0s, plan.length / 3});
  plan.capacity_bytes = dice.one_in(6) ? dice.between(1200, 2000) * kKiB : 0;
  plan.pack_bytes = dice.among({16 * kKiB, 64 * kKiB, kMiB});
  plan.database_buffer_bytes = dice.among({64 * kKiB, kMiB});
  plan.jitter.switch_one_in = dice.among({0, 200, 20});
  if (!dice.one_in(10)) draw_faults(plan);
  return plan;
}

std::string Plan::describe() const {
  std::string text = fmt::format(
      "{} fileservers, lease {} ms, commits every {} ms, capacity {}, traitor {};", fileservers,
      lease / 1ms, settings.commit_interval / 1ms, capacity_bytes, raw(traitor));
  const std::array<std::pair<bool, std::string_view>, 10> kinds{
      {{crashes, "crashes"},
       {power_cuts, "power-cuts"},
       {pauses, "pauses"},
       {partitions, "partitions"},
       {bad_messages, "bad-messages"},
       {bad_disks, "bad-disks"},
       {full_disks, "full-disks"},
       {lost_disks, "lost-disks"},
       {revocations, "revocations"},
       {settings.synchronous_signing, "sync-signing"}}};
  for (const auto& [is_on, name] : kinds) {
    if (is_on) text.append(" ").append(name);
  }
  return text;
}

}  // namespace safius::sim
