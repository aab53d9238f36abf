#pragma once

#include "tests/sim/site.h"

namespace safius::sim {

// Lets the plan's accidents happen for its length, and then ends those that last. Machines that
// are down or paused come back by themselves.
void cause_accidents(Site& site);

// Cuts the power of a machine, or kills its process, after so many more steps of its disk.
void crash_after_steps(Site& site, Machine& machine, uint64_t steps, bool cuts_power);
// Only the process knew of the failure, so its successor may trust what it reads. Then the power
// goes.
void kill_after_failed_sync(Site& site, Machine& machine);
void stop_accidents(Site& site);
void cut_all_power(Site& site, Loss loss);

}  // namespace safius::sim
