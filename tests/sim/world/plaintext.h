#pragma once

#include <cstring>
#include <string_view>

#include "tests/sim/world/report.h"

namespace safius::sim {

// All contents and names that the applications write have this in them.
inline constexpr std::string_view kPlaintextMark = "PLAINTXT";

inline void check_no_plaintext(std::string_view bytes, std::string_view where) {
  if (memmem(bytes.data(), bytes.size(), kPlaintextMark.data(), kPlaintextMark.size()) != nullptr) {
    broken("confidential", "plaintext reaches {}", where);
  }
}

}  // namespace safius::sim
