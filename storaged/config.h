#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "common/crypto/identity.h"
#include "common/os/network.h"
#include "common/statements/seal.h"
#include "storaged/pack_store.h"

namespace safius::storaged {

struct Config {
  SiteId site;
  Identity identity;
  PublicKey lhashd_key;
  std::string data_dir;  // made if it is missing
  std::vector<Endpoint> listen;

  uint64_t capacity_bytes = 0;                         // 0 for as much as the disk has
  uint64_t pack_bytes = 64 << 20;                      // a small store uses less
  Duration hold_time = std::chrono::minutes(5);        // how long a block may stay unsigned
  Duration upkeep_interval = std::chrono::seconds(1);  // of background compaction and repair
  // For packs that are not in the data directory. It is called once that is locked.
  std::function<Result<std::unique_ptr<PackStore>>()> open_packs;

  // That this file exists shows that the packs have been in a bucket.
  std::string claim_note_path() const { return data_dir + "/claim"; }
  ServerKeys keys() const { return {site, identity.public_key(), lhashd_key}; }
};

// kInvalid for a cap that is too small to work with.
Status check_capacity(uint64_t capacity_bytes);

}  // namespace safius::storaged
