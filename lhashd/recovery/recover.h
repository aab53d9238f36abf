#pragma once

#include <string>
#include <vector>

#include "common/os/env.h"
#include "lhashd/config.h"

namespace safius::recovery {
class Recovery;
}

namespace safius::lhashd {

struct RecoveryRequest {
  std::vector<std::string> seen_files;
  bool replaces_sound_state = false;
  bool accepts_stale_store = false;
};

// Rebuilds the state from the key and the store's latest checkpoint, in STATE.recovering, and then
// puts it in place. An old state becomes STATE.old-N. lhashd must be stopped, and storaged running.
//
// Nothing changes on a refusal: kExists if the old state seems sound, kRolledBack if the store is
// behind what was seen, kCorrupt if it is damaged, and kNotFound if it has no checkpoint. After a
// crash or any other failure it is run again. Until lhashd has started on the new state, running it
// again only gives the same report.
Result<recovery::Recovery> recover(const Env& env, const Config& settings,
                                   const RecoveryRequest& request);

}  // namespace safius::lhashd
