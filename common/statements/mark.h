#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/statements/statement.h"

namespace safius {

// Each Restart of the chain begins an era, at a multiple of 2^44. No fileserver outlives its era.
inline constexpr unsigned kEraShift = 44;
constexpr uint64_t era_of(uint64_t sequence) { return sequence >> kEraShift; }
constexpr uint64_t start_of_era(uint64_t era) { return era << kEraShift; }

using RunId = FixedBytes<struct RunIdTag, 16>;  // random, for one start of lhashd

// lhashd's signed word on how far its state had got. A state that was rolled back goes on in new
// runs, so no amount of later work makes it satisfy a mark that it had lost.
struct Mark {
  uint64_t era = 0;
  uint64_t number = 0;  // rises through all runs of an era
  RunId run;

  std::string encode(const SiteId& site) const;
  // No bytes at all are the mark that every state satisfies.
  static Result<Mark> verify(const SiteId& site, const PublicKey& lhashd, std::string_view bytes);

  bool is_before(const Mark& other) const {
    return era != other.era ? era < other.era : number < other.number;
  }
};

}  // namespace safius
