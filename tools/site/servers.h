#pragma once

#include <string>
#include <vector>

#include "tools/site/layout.h"

// The two servers of a site on one machine. The caller holds the site's lock.
namespace safius::tools {

// Starts those that do not run, waits until both answer, and returns the names of those that it
// started. Damage that leaves them able to answer is only logged. After a failure, what did start
// still runs.
Result<std::vector<std::string>> start_servers(const SiteLayout& site, const Profile& profile,
                                               Duration timeout);

Status stop_servers(const SiteLayout& site, Duration timeout);

}  // namespace safius::tools
