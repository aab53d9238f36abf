#pragma once

#include "tests/sim/site.h"

// The party that the plan makes malicious. Each returns when the site winds down.
namespace safius::sim {

// Turns the real storaged into a liar from outside, by its files and its messages.
void corrupt_store(Site& site);

// Speaks the protocol as mallory, and ends the run if a server lets her do what she may not.
void run_rogue(Site& site);

}  // namespace safius::sim
