#pragma once

#include <cstdint>
#include <span>
#include <string_view>

// Each of these is for a process that fork_run() made, and ends it.
namespace safius::sim {

[[noreturn]] void run_seed(uint64_t seed);

std::span<const std::string_view> operation_names();
// Does the operation among working fileservers. At every step of every disk meanwhile, copies of
// the run go on with the power cut. `only_cut` picks one of them, if it is not 0.
[[noreturn]] void run_power_cuts(std::string_view operation, uint64_t seed, uint64_t only_cut,
                                 size_t jobs);

}  // namespace safius::sim
