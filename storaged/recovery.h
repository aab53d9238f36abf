#pragma once

#include <cstdint>
#include <limits>
#include <map>
#include <optional>
#include <string>

#include "storaged/config.h"
#include "storaged/index.h"
#include "storaged/pack_reader.h"

namespace safius::storaged {

// The latest link that is known to have been granted.
struct Head {
  uint64_t sequence = 0;
  std::string grant;  // empty if only its number is known

  void raise_to(const Head& other) {
    if (other.sequence > sequence || (other.sequence == sequence && grant.empty())) *this = other;
  }
};

// Set if the chain may be longer than the index has it. Nothing may then be written or deleted.
using Doubt = std::optional<Error>;

struct RecoveryInput {
  const Config& config;
  PackStore& store;
  const PackReader& reader;
  std::map<PackId, uint64_t> packs;  // with their sizes
  PackId next_pack = 1;              // later packs hold no link that counts
  uint64_t last_sequence = std::numeric_limits<uint64_t>::max();  // later links were refused
  Head head;                                                      // from before the recovery
  bool head_is_last = false;  // unreadable bytes hide no later link
};

// Brings a complete index up to date with the log past its position. kCorrupt if only a rebuild
// can do that.
Result<Doubt> replay(const RecoveryInput& input, Index& index);

// Fills an empty index from the last base and the links after it, and finds the blocks in all the
// packs. Until it returns, the index is incomplete.
Result<Doubt> rebuild(const RecoveryInput& input, Index& index);

// kCorrupt if the packs hold what a replayed index has not seen: a pack was put back, has grown, or
// can be read again.
Status check_packs_are_known(const RecoveryInput& input, const Index& index);

}  // namespace safius::storaged
