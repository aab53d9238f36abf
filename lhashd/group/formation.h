#pragma once

#include "common/os/env.h"
#include "lhashd/config.h"
#include "lhashd/group/settings.h"

// Between a single lhashd and a group. This lhashd must be stopped, and either step can be run
// again after a failure.
namespace safius::lhashd {

// Starts a group in etcd, with this state as its first member's. It needs `force` to replace a
// group, or to start from the state of a member.
Status form_group(const Env& env, const Config& config, const GroupSettings& settings, bool force);

// Takes the rest of the log, removes the group from etcd, and leaves the state of a single lhashd.
// The other members must be stopped. With `force`, etcd is not asked.
Status dissolve_group(const Env& env, const Config& config, const GroupSettings& settings,
                      bool force);

}  // namespace safius::lhashd
