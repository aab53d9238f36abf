#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

// How other processes talk to a mount: through xattrs of its root that are never stored or listed.
// The kernel passes on the system namespace without a permission check, which would need the root's
// attributes, so these work while the root is damaged or a server is away.
namespace safius::fs {

inline constexpr const char* kMountType = "fuse.safius";

// Read it for "PID NAMESPACE": the mount's process, and the number of its pid namespace.
inline constexpr const char* kProcessXattr = "system.safius.process";
// Read it, on any inode, for the site's id in hex.
inline constexpr const char* kSiteXattr = "system.safius.site";
// Set it to commit. Gives ETIMEDOUT after kCommitPatience.
inline constexpr const char* kCommitXattr = "system.safius.commit";

// Read it, with a request after this prefix, to log in or out; reading also works on a read-only
// mount. The value is a zero byte and the answer, or an Errc and its message.
inline constexpr const char* kLoginXattr = "system.safius.login ";

class Logins;

// The value of one of the names above that can be read, for the uid `caller`.
std::optional<std::string> answer_control(Logins& logins, uint32_t caller, std::string_view name);

}  // namespace safius::fs
