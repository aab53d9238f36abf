#pragma once

#include <string>

#include "common/statements/delegation.h"
#include "nbd_volmgr/profile.h"

// Both ends of a delegation.
namespace safius {

// What a user shows on a host to bind a local uid to the user's delegation there.
struct LoginToken {
  std::string user;
  SymmetricKey secret;

  // One line of text, with a checksum.
  std::string str() const;
  // Takes the text as editors and e-mail leave it. kInvalid, saying what is wrong.
  static Result<LoginToken> parse(std::string_view text);
};

// With a user's own profile: makes or renews the delegation to `host`, and gives it the user's
// filegroup keys. Earlier tokens for that host stop working.
Result<LoginToken> trust_host(const Env& env, const Profile& user, const std::string& host,
                              uint64_t expires_seconds);

// A host acting for one user.
struct Delegate {
  Profile profile;
  Delegation delegation;

  // kDenied, with the next step, unless `user` trusts this host now.
  static Result<Delegate> open(const Env& env, const Profile& host, const std::string& user);
  bool accepts(const LoginToken& token) const;
};

// The profile to run a fileserver with: a user's own, with `user` empty, or a host's delegate for
// `user`. Any other pairing is kInvalid.
Result<Profile> acting_profile(const Env& env, Profile profile, const std::string& user);

}  // namespace safius
