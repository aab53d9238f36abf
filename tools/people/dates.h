#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "common/result.h"

namespace safius::tools {

// "2030-01-31", which means the end of that day, or "2030-01-31T18:00[:00]" with an optional "Z" or
// "+01:00"; UTC without one. Gives seconds since 1970.
Result<uint64_t> parse_date(std::string_view text);
std::string format_date(uint64_t seconds);  // "2030-01-31T18:00:00Z"

// The end of a period that the options --until and --for give, of which one must be empty or zero.
// kInvalid unless it is still to come.
Result<uint64_t> end_of_period(const std::string& until, std::chrono::nanoseconds length);

}  // namespace safius::tools
