#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "nbd_volmgr/people/delegate.h"

// A mount of a host's profile serves each local uid as the user who logged in for it, and others
// not at all. These ask the mount on `directory`. `uid` is the caller's unless the caller is root.
namespace safius {

Status log_in(const std::string& directory, uint32_t uid, const LoginToken& token);
// For root, whom every user who trusts this host trusts already.
Status log_in_without_token(const std::string& directory, uint32_t uid, const std::string& user);
// Commits first. Files that the uid has open stop working.
Status log_out(const std::string& directory, uint32_t uid);

struct Login {
  uint32_t uid = 0;
  std::string user;
};
// The key of the host whose profile a shared mount uses.
Result<PublicKey> host_of_mount(const std::string& directory);

// All of them for root, and otherwise the caller's own.
Result<std::vector<Login>> list_logins(const std::string& directory);

}  // namespace safius
