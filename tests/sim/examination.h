#pragma once

#include "tests/sim/site.h"

namespace safius::sim {

// Once the faults are over: lets the fileservers finish, and checks the site against the model and
// the promises. Ends the run.
[[noreturn]] void examine(Site& site);

}  // namespace safius::sim
