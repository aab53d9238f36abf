#pragma once

#include <cstdint>
#include <limits>
#include <map>

#include "storaged/config.h"
#include "storaged/index.h"
#include "storaged/pack_reader.h"

namespace safius::storaged {

struct RecoveryInput {
  const Config& config;
  PackStore& store;
  const PackReader& reader;
  std::map<PackId, uint64_t> packs;  // with their sizes
  PackId next_pack = 1;              // later packs hold no link that counts
  uint64_t last_sequence = std::numeric_limits<uint64_t>::max();  // later links were refused
};

// Brings a complete index up to date with the log past its position. kCorrupt if only a rebuild
// can do that.
Status replay(const RecoveryInput& input, Index& index);

// Fills an empty index from all the packs. Until it returns, the index is incomplete.
Status rebuild(const RecoveryInput& input, Index& index);

}  // namespace safius::storaged
