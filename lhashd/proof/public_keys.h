#pragma once

#include <map>
#include <set>
#include <string>
#include <string_view>

#include "common/statements/seal.h"

namespace safius {

// How a verdict names the storage server. No user may have this name.
inline constexpr std::string_view kStoragedName = "storaged";
inline constexpr size_t kMaxPublicKeysBytes = size_t{64} << 20;

// All that a verifier takes on trust: whose key is whose.
struct PublicKeys {
  struct User {
    std::string name;
    std::set<PublicKey> keys;  // every one that has acted for the user
  };

  ServerKeys servers;
  std::map<UserId, User> users;

  // kInvalid, saying to fetch the keys again, if the user is not listed.
  Result<std::string> name_of(UserId user) const;
  // The same, and unless `key` is one of the user's.
  Result<std::string> name_of(UserId user, const PublicKey& key) const;

  std::string to_text() const;
  // Takes text as editors and mailers save it. kInvalid names the line.
  static Result<PublicKeys> parse(std::string_view file_bytes);
};

}  // namespace safius
