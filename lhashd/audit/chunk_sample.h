#pragma once

#include <cstdint>
#include <vector>

#include "common/os/random.h"
#include "lhashd/audit/block_checker.h"

namespace safius::lhashd {

// Draws chunks from blocks whose number is not known beforehand. Every set of that many chunks is
// equally likely. It is Li's reservoir sampling, which needs random numbers only for the chunks
// that it takes. Not thread-safe.
class ChunkSample {
 public:
  ChunkSample(Random& random, size_t wanted) : random_(random), wanted_(wanted) {}

  void offer(const BlockRef& block);
  uint64_t offered_chunks() const { return offered_; }
  // One probe for each block that was hit.
  std::vector<Probe> take() &&;

 private:
  struct Drawn {
    BlockRef block;
    uint32_t chunk = 0;
  };

  uint64_t random_word();
  double log_of_random_fraction();
  void skip();

  Random& random_;
  const size_t wanted_;
  std::vector<Drawn> drawn_;
  uint64_t offered_ = 0;
  uint64_t next_ = 0;  // the next chunk to take, counted over all that are offered
  double threshold_ = 1;
};

}  // namespace safius::lhashd
