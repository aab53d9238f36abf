#pragma once

#include <functional>

#include "common/os/env.h"
#include "storaged/config.h"
#include "storaged/s3/settings.h"

namespace safius::storaged {

// Copies the packs of the data directory into a bucket, reads them back, and then deletes
// them here. Until that last step the local store is whole, and after any failure this can be run
// again. `on_progress` hears the bytes done and in all, from one thread at a time.
Status move_packs_to_bucket(const Env& env, const Config& config, const BucketSettings& settings,
                            const std::function<void(uint64_t, uint64_t)>& on_progress);

}  // namespace safius::storaged
