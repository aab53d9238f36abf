#pragma once

#include <string>

#include "common/wire/recovery.pb.h"
#include "lhashd/recovery/recover.h"

namespace safius::tools {

// lhashd::recover() for the lhashd that `config_file` sets up, which it keeps from starting
// meanwhile. kBusy if it runs. `profile` may be empty; what it has seen joins the request's files.
// In a site that `safius up` made, so does the site's own profile, and storaged is started.
Result<recovery::Recovery> rebuild_lhashd(const std::string& config_file,
                                          const std::string& profile,
                                          lhashd::RecoveryRequest request);

}  // namespace safius::tools
