#include "tests/sim/faults.h"

#include "tests/sim/world/dice.h"
#include "tests/sim/world/network.h"
#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

Loss draw_loss() { return dice.among({Loss::kAll, Loss::kSome, Loss::kSome}); }

// Half of them outlast a lease.
Duration draw_outage(const Site& site) {
  return dice.one_in(2) ? dice.spread(site.plan.lease) : dice.up_to(3 * site.plan.lease);
}

void crash(Site& site, Machine& machine, bool cuts_power) {
  trace("{} {}", machine.name(), cuts_power ? "loses power" : "is killed");
  tally(cuts_power ? "faults: a power cut" : "faults: a kill");
  if (cuts_power) {
    machine.cut_power(draw_loss(), draw_outage(site));
  } else {
    machine.kill(draw_outage(site));
  }
  if (dice.one_in(3)) {
    tally("faults: another crash is set for the recovery");
    crash_after_steps(site, machine, dice.between(1, 60),
                      site.plan.power_cuts && (!site.plan.crashes || dice.one_in(2)));
  }
}

void crash_now_or_soon(Site& site, Machine& machine, bool cuts_power) {
  if (dice.one_in(3)) return crash(site, machine, cuts_power);
  crash_after_steps(site, machine, dice.between(1, 30), cuts_power);
}

void partition(Site& site, const Machine& machine) {
  const Time until = now() + draw_outage(site);
  const bool is_total = dice.one_in(2);
  trace("{} is cut off until {} ms", machine.name(), until / std::chrono::milliseconds(1));
  tally("faults: a partition");
  for (const Machine* other : site.machines()) {
    if (is_total || dice.one_in(2)) network.partition(machine, *other, until);
    if (is_total || dice.one_in(2)) network.partition(*other, machine, until);
  }
}

template <typename Faults>
void for_a_while(const Site& site, Faults& faults, const Faults& meanwhile) {
  faults = meanwhile;
  spawn(current_process(), [&faults, length = draw_outage(site)] {
    sleep_for(length);
    faults = {};
  });
}

void upset_messages(Site& site) {
  const auto odds = [] { return dice.among<uint64_t>({0, 0, 10, 50}); };
  for_a_while(site, network.faults, {odds(), odds(), odds(), odds(), 2 * site.plan.lease});
}

void upset_disk(Site& site, Machine& machine) {
  const auto odds = [] { return dice.among<uint64_t>({0, 1, 4, 20}); };
  for_a_while(site, machine.disk.faults, {odds(), odds(), dice.one_in(4) ? odds() : 0});
  if (site.plan.crashes && dice.one_in(2)) kill_after_failed_sync(site, machine);
}

void lose_disk(Site& site, Machine& machine) {
  if (&machine == &site.lhashd) return;
  machine.kill(draw_outage(site));
  if (&machine == &site.storaged) {
    note("faults: storaged's index is lost");
    machine.cut_power(draw_loss(), {});
    SimDisk::Image image = machine.disk.image();
    const std::string index = std::string(kStoreDirectory) + "/index/";
    std::erase_if(image, [&](const auto& file) { return file.first.starts_with(index); });
    return machine.disk.restore(image);
  }
  trace("{} loses its disk", machine.name());
  tally("faults: a fileserver is lost with its log");
  site.may_leak = true;
  machine.disk.restore({});
}

void cause_one(Site& site) {
  const Plan& plan = site.plan;
  const std::vector<Machine*> machines = site.machines();
  // Trouble comes in runs.
  static Machine* last = nullptr;
  Machine& machine = *(last = last != nullptr && dice.one_in(3) ? last : dice.among(machines));
  std::vector<std::function<void()>> choices = {[] {}};
  const auto offer = [&](bool is_planned, std::function<void()> fault) {
    if (is_planned) choices.push_back(std::move(fault));
  };
  offer(plan.crashes || machine.name().starts_with("fs"), [&] {
    trace("{} is asked to stop", machine.name());
    machine.ask_to_stop();
  });
  offer(plan.crashes, [&] { crash_now_or_soon(site, machine, false); });
  offer(plan.power_cuts, [&] { crash_now_or_soon(site, machine, true); });
  offer(plan.power_cuts && dice.one_in(3), [&] { cut_all_power(site, draw_loss()); });
  offer(plan.pauses, [&] {
    trace("{} is paused", machine.name());
    tally("faults: a pause");
    machine.pause(draw_outage(site));
  });
  offer(plan.partitions, [&] { partition(site, machine); });
  offer(plan.bad_messages, [&] { upset_messages(site); });
  offer(plan.bad_disks, [&] { upset_disk(site, machine); });
  offer(plan.full_disks, [&] { for_a_while(site, machine.disk.faults, {.is_full = true}); });
  offer(plan.lost_disks, [&] { lose_disk(site, machine); });
  dice.among(choices)();
}

}  // namespace

void crash_after_steps(Site& site, Machine& machine, uint64_t steps, bool cuts_power) {
  machine.disk.on_step = [&site, &machine, left = std::make_shared<uint64_t>(steps), cuts_power] {
    if (--*left > 0) return;
    machine.disk.on_step = nullptr;
    crash(site, machine, cuts_power);
  };
}

void kill_after_failed_sync(Site& site, Machine& machine) {
  machine.disk.faults.on_failed_sync = [&site, &machine] {
    machine.disk.faults = {};
    note("faults: a kill right after a failed sync");
    machine.kill({});
    spawn(own_process(), [&site, &machine] {
      sleep_for(dice.up_to(site.plan.lease));
      if (!site.is_winding_down) crash(site, machine, true);
    });
  };
}

void stop_accidents(Site& site) {
  network.faults = {};
  for (Machine* machine : site.machines()) {
    machine->disk.faults = {};
    machine->disk.on_step = nullptr;
  }
}

void cut_all_power(Site& site, Loss loss) {
  note("faults: every host loses power");
  for (Machine* machine : site.machines()) machine->cut_power(loss, dice.spread(site.plan.lease));
}

void cause_accidents(Site& site) {
  for (const Time end = now() + site.plan.length; now() < end;) {
    sleep_for(dice.one_in(4) ? dice.spread(site.plan.longest_lull)
                             : dice.up_to(site.plan.longest_lull));
    cause_one(site);
  }
  stop_accidents(site);
}

}  // namespace safius::sim
