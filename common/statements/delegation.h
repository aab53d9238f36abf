#pragma once

#include <cstdint>
#include <string>

#include "common/statements/statement.h"

namespace safius {

// Signed by `key` to show that whoever enrols it holds it, so nobody can enrol another's key.
struct KeyClaim {
  PublicKey key;
  WrappingKey wrapping_key;
  PublicKey sponsor;  // the key of the connection that may present it

  static Signed make(const SiteId& site, const Identity& claimed, const PublicKey& sponsor);
  // Checks the layout and that `key` signed it.
  static Result<KeyClaim> verify(const SiteId& site, const Signed& statement);
};

// A user's trust in one host, until a date. The host acts for the user with a delegate key that the
// user makes for it, so the user's own key never has to be there.
struct Delegation {
  UserId user{};
  PublicKey signer;  // the user's own key
  PublicKey host;
  PublicKey delegate;
  uint64_t expires_seconds = 0;  // since 1970
  Digest login;                  // login_digest() of the token that binds a local uid to it
  std::string wrapped_seed;      // the delegate's, to the host, with seed_context()

  std::string encode(const SiteId& site) const;
  // Checks the layout and that `signer` signed it.
  static Result<Delegation> verify(const SiteId& site, const Signed& statement);

  std::string seed_context(const SiteId& site) const;
  Digest login_digest(const SiteId& site, const SymmetricKey& token) const;
};

}  // namespace safius
