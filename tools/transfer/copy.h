#pragma once

#include <cstdint>
#include <functional>

#include "tools/transfer/image.h"

namespace safius::tools {

struct CopyTotals {
  uint64_t size = 0;
  uint64_t data_bytes = 0;
  uint64_t hole_bytes = 0;
};

struct CopyControl {
  // Ends the copy with kInterrupted. Called from many threads, and must take no lock.
  std::function<bool()> stop_wanted;
  // Called from one thread at a time.
  std::function<void(const CopyTotals&)> on_progress;
};

// Copies all of `source` to the start of `target`, on several threads, and finishes `target`. Each
// block of `block_bytes`, a record size, that is a hole or all zeros is zeroed rather than written.
// After a failure `target` holds some of the blocks.
Result<CopyTotals> copy_image(Image& source, Image& target, uint32_t block_bytes,
                              const CopyControl& control);

}  // namespace safius::tools
