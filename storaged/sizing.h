#pragma once

#include <algorithm>
#include <cstdint>

#include "common/limits.h"
#include "storaged/config.h"

namespace safius::storaged {

// The amounts that scale with the most that a store can grow to.
struct Sizing {
  uint64_t pack_bytes = 0;
  // Kept out of allowances. The upper half is for deleting, the lower for compaction and the index.
  uint64_t reserve_bytes = 0;
  uint64_t index_buffer_bytes = 0;
  // The part of the reserve that no client may take: enough to copy a pack and write the index.
  uint64_t floor_bytes = 0;

  static Sizing of(const Config& config, uint64_t disk_bytes) {
    const uint64_t most =
        config.capacity_bytes == 0 ? disk_bytes : std::min(config.capacity_bytes, disk_bytes);
    const uint64_t pack = std::min(config.pack_bytes, std::clamp(most / 32, 64 * kKiB, kGiB));
    const uint64_t index_buffer = std::clamp(most / 128, 64 * kKiB, 8 * kMiB);
    const uint64_t floor = pack + 2 * index_buffer;
    return {pack, std::max(std::min(most / 6, 512 * kMiB), 3 * floor), index_buffer, floor};
  }
};

}  // namespace safius::storaged
