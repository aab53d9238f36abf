#pragma once

#include <string>
#include <vector>

#include "nbd_volmgr/profile_directory.h"
#include "tools/site/layout.h"

// The two servers of a site on one machine. The caller holds the site's lock.
namespace safius::tools {

// Starts those that do not run, waits until both answer, and returns the names of those that it
// started. Damage that leaves them able to answer is only logged. After a failure, what did start
// still runs.
Result<std::vector<std::string>> start_servers(const SiteLayout& site, const Profile& profile,
                                               Duration timeout);

// As start_servers(), but waits only until both take connections at the endpoints in `details`.
Result<std::vector<std::string>> start_servers_without_key(const SiteLayout& site,
                                                           const SiteDetails& details,
                                                           Duration timeout);

// The same for storaged alone.
Status start_storaged(const SiteLayout& site, const Peer& storaged, Duration timeout);

Status stop_servers(const SiteLayout& site, Duration timeout);

}  // namespace safius::tools
