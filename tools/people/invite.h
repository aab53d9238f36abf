#pragma once

#include <chrono>
#include <functional>
#include <string>
#include <string_view>

#include "nbd_volmgr/profile_directory.h"
#include "tools/people/roster.h"

namespace safius::tools {

// Text for a new user or host: the site's public details, and a secret that lets one set of keys
// be enrolled under `name`.
Result<std::string> make_invite(const Env& env, const Profile& inviter, PartyKind kind,
                                const std::string& name, std::chrono::nanoseconds lifetime);

struct JoinRequest {
  std::string directory;
  // For a new key; empty for none. Asked only once the invite has been found good.
  std::function<Result<std::string>()> new_passphrase;
  std::string passphrase_file;  // for the key of an earlier try
};

// Makes a profile and enrols its key. After a crash or an outage, the same call finishes the job.
// If the invite is refused, nothing is left behind.
Result<Party> join_site(const Env& env, std::string_view text, const JoinRequest& request);

}  // namespace safius::tools
