#pragma once

#include <string>
#include <string_view>

#include "nbd_volmgr/profile_directory.h"
#include "tools/people/roster.h"

namespace safius::tools {

// What the block in an invite holds.
struct Invite {
  PartyKind kind = PartyKind::kUser;
  SymmetricKey secret;
  SiteDetails details;

  Credentials credentials() const { return {details.site, Identity(secret)}; }

  std::string str() const;
  // Takes the block with any text around it. kUnsupported for another format, or else kDenied.
  static Result<Invite> parse(std::string_view text);
};

}  // namespace safius::tools
