#pragma once

#include "storaged/s3/claim.h"
#include "storaged/s3/segment_map.h"
#include "storaged/s3/task_pool.h"

// Deletes can arrive after another run has taken over, and a rebuild may prefer a copy in the pack
// that they are for. So a pack is first named in a notice, and a run that finds one finishes the
// job before it reads anything.
namespace safius::storaged {

struct Removal {
  Bucket& bucket;
  Claim& claim;
  SegmentMap& segments;
  TaskPool& pool;

  // Nothing in the pack may be live.
  Status remove(PackId pack);
  // For the start of a run. `before_removing` hears the term of each notice that is acted on.
  Status finish_earlier(const std::function<Status(uint64_t term)>& before_removing);
};

}  // namespace safius::storaged
