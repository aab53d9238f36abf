#pragma once

#include <cstdint>

#include "storaged/index_keeper.h"

namespace safius::storaged {

constexpr uint64_t less_or_zero(uint64_t amount, uint64_t taken) {
  return amount > taken ? amount - taken : 0;
}

// At most what granting a request takes: its link, its mark, and its rows in the index.
constexpr uint64_t request_cost(uint64_t statement_bytes) { return 3 * statement_bytes + 2 * kKiB; }

// Measures how full the store is. Thread-safe.
class Space {
 public:
  Space(uint64_t capacity_bytes, PackStore& store, const PackLog& log, const IndexKeeper& keeper)
      : capacity_bytes_(capacity_bytes), store_(store), log_(log), keeper_(keeper) {}

  // The packs, and an estimate for the index and the sealed ledger.
  uint64_t used_bytes() const;
  // By how much that is past the configured capacity.
  uint64_t excess_bytes() const;
  Result<uint64_t> free_disk_bytes() const;
  // What both the disk and the configured capacity leave.
  Result<uint64_t> free_bytes() const;

 private:
  const uint64_t capacity_bytes_;
  PackStore& store_;
  const PackLog& log_;
  const IndexKeeper& keeper_;
};

}  // namespace safius::storaged
