#pragma once

#include <memory>

#include "storaged/config.h"
#include "storaged/pack_store.h"
#include "storaged/s3/claim.h"

namespace safius::storaged {

// Changes nothing. Fails as open_bucket_packs() would for the settings or what the prefix holds.
Result<Claim::History> inspect_bucket(const Env& env, const Config& config,
                                      const BucketSettings& settings);

// Claims the prefix, and gives the packs there. The data directory must be locked. An index that
// may have missed another run's work is destroyed. `on_displaced` runs once another server has
// taken over.
Result<std::unique_ptr<PackStore>> open_bucket_packs(
    const Env& env, const Config& config, const BucketSettings& settings,
    std::function<void(const Error&)> on_displaced);

}  // namespace safius::storaged
