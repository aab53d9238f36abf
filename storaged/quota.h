#pragma once

#include <cstdint>

#include "common/limits.h"
#include "common/result.h"

namespace safius::storaged {

// How far a user may go past a quota. Deleting stores a few blocks before it frees the rest.
inline constexpr uint64_t kQuotaSlackBytes = 4 * kMiB;

// Where a user with a quota stands in the ledger.
struct Charge {
  uint64_t quota_bytes = 0;
  uint64_t used_bytes = 0;

  uint64_t left_after(uint64_t taken_bytes) const;
  Failure refusal() const;
};

// How much of the slack one user has taken. It counts only growth that nothing allowed, and any
// fall in usage pays it back, so a user who is far over a lowered quota can still delete.
// Not thread-safe.
class Overdraft {
 public:
  // For a request that takes the usage to `used_after`, when it may grow by `allowed_bytes`. kQuota
  // if the slack does not cover the rest.
  Status draw(const Charge& charge, uint64_t allowed_bytes, uint64_t used_after);

 private:
  uint64_t drawn_bytes_ = 0;
  uint64_t last_used_bytes_ = 0;
};

}  // namespace safius::storaged
