#include "nbd_volmgr/people/delegate.h"

#include <algorithm>
#include <utility>

#include "common/armour.h"
#include "common/text.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "nbd_volmgr/people/key_sharing.h"

namespace safius {
namespace {

constexpr std::string_view kTokenArmour = "login token";

// The caller's delegation to the host `name`, or as a host, that from the user `name`.
Result<std::optional<Delegation>> find_delegation(LhashLine& lhashd, const SiteId& site,
                                                  const std::string& name) {
  people::ListDelegationsCall call;
  call.set_name(name);
  people::ListDelegationsReply reply;
  const Status listed = lhashd.call(people::LIST_DELEGATIONS, call, reply);
  if (!listed && listed.error().code != Errc::kNotFound) return Failure(listed.error());
  if (reply.entries().empty()) return std::nullopt;
  ASSIGN(const Signed statement, Signed::parse(reply.entries(0).delegation()));
  ASSIGN(Delegation delegation, Delegation::verify(site, statement));
  return delegation;
}

struct Keys {
  PublicKey key;
  WrappingKey wrapping_key;
};

std::optional<Keys> keys_in(const people::Recipient& recipient) {
  const auto key = PublicKey::parse(recipient.key());
  const auto wrapping_key = WrappingKey::parse(recipient.wrapping_key());
  if (!key || !wrapping_key) return std::nullopt;
  return Keys{*key, *wrapping_key};
}

Result<Keys> find_host_keys(LhashLine& lhashd, const std::string& host) {
  people::ListPartiesCall call;
  call.set_kind(people::HOST);
  call.set_name(host);
  people::ListPartiesReply reply;
  TRY(lhashd.call(people::LIST_PARTIES, call, reply));
  const auto keys = reply.parties().empty() ? std::nullopt : keys_in(reply.parties(0).keys());
  if (keys) return *keys;
  return fail(Errc::kNotFound, "fileserver {} has not enrolled yet", quote(host));
}

std::optional<Keys> find_recipient(const people::Party& user, const PublicKey& key) {
  for (const people::Recipient& recipient : user.recipients()) {
    if (recipient.key() == key.str()) return keys_in(recipient);
  }
  return std::nullopt;
}

}  // namespace

std::string LoginToken::str() const {
  return to_code(kTokenArmour, ByteWriter().put(secret).append(user).take());
}

Result<LoginToken> LoginToken::parse(std::string_view text) {
  ASSIGN(const std::string bytes, from_armour(kTokenArmour, text));
  ByteReader reader(bytes);
  LoginToken token{.secret = reader.get<SymmetricKey>()};
  token.user = chars_of(reader.take(reader.remaining()));
  if (!check_name("user", token.user)) return fail(Errc::kInvalid, "the login token is damaged");
  return token;
}

Result<LoginToken> trust_host(const Env& env, const Profile& user, const std::string& host,
                              uint64_t expires_seconds) {
  const Credentials& self = user.credentials;
  ASSIGN(const auto lhashd, connect_to_lhashd(env, self, user.lhashd));
  people::WhoAmIReply me;
  TRY(lhashd->call(people::WHO_AM_I, lhash::Empty(), me));
  ASSIGN(const Keys host_keys, find_host_keys(*lhashd, host));
  ASSIGN(const std::optional<Delegation> earlier, find_delegation(*lhashd, self.site, host));

  Delegation delegation{.user = UserId{me.party().user()},
                        .signer = self.identity.public_key(),
                        .host = host_keys.key,
                        .expires_seconds = expires_seconds};
  people::TrustCall call;
  std::optional<Keys> delegate =
      earlier ? find_recipient(me.party(), earlier->delegate) : std::nullopt;
  if (earlier && delegate) {
    delegation.delegate = delegate->key;
    delegation.wrapped_seed = earlier->wrapped_seed;
  } else {
    const auto seed = env.random.make<SymmetricKey>();
    const Identity identity(seed);
    delegate = {identity.public_key(), identity.wrapping_key()};
    delegation.delegate = delegate->key;
    ASSIGN(delegation.wrapped_seed,
           wrap_key(host_keys.wrapping_key, bytes_of(delegation.seed_context(self.site)), seed,
                    env.random));
    call.set_key_claim(std::string(KeyClaim::make(self.site, identity, delegation.signer).bytes()));
  }

  LoginToken token{me.party().name(), env.random.make<SymmetricKey>()};
  delegation.login = delegation.login_digest(self.site, token.secret);
  call.set_delegation(
      std::string(Signed::sign(delegation.encode(self.site), self.identity).bytes()));
  lhash::Empty reply;
  TRY(lhashd->call(people::TRUST, call, reply));
  TRY(KeySharing{*lhashd, self, env.random}.share_all_with(delegate->key, delegate->wrapping_key));
  return token;
}

Result<Delegate> Delegate::open(const Env& env, const Profile& host, const std::string& user) {
  TRY(check_name("user", user));
  const Credentials& self = host.credentials;
  ASSIGN(const auto lhashd, connect_to_lhashd(env, self, host.lhashd));
  ASSIGN(const std::optional<Delegation> delegation, find_delegation(*lhashd, self.site, user));
  if (!delegation) {
    return fail(
        Errc::kDenied,
        "{} does not trust this host: the trust was never given, has expired or was revoked; "
        "that user can give it with `safius fileserver trust`",
        quote(user));
  }
  ASSIGN(const SymmetricKey seed,
         self.identity.unwrap_key(bytes_of(delegation->seed_context(self.site)),
                                  bytes_of(delegation->wrapped_seed)));
  Delegate delegate{host, *delegation};
  delegate.profile.is_host = false;
  delegate.profile.credentials.identity = Identity(seed);
  delegate.profile.logs_name += "/" + delegation->delegate.hex();
  if (delegate.profile.credentials.identity.public_key() != delegation->delegate) {
    return fail(Errc::kDenied, "the delegation of {} does not hold its own key", quote(user));
  }
  return delegate;
}

// Comparing digests shows nothing of the token, however long it takes.
bool Delegate::accepts(const LoginToken& token) const {
  return delegation.login_digest(profile.credentials.site, token.secret) == delegation.login;
}

Result<Profile> acting_profile(const Env& env, Profile profile, const std::string& user) {
  if (profile.is_host && user.empty()) {
    return fail(Errc::kInvalid, "{} is a host's profile; name a user who trusts it with --as USER",
                quote(profile.directory));
  }
  if (user.empty()) return profile;
  if (!profile.is_host) {
    return fail(Errc::kInvalid, "{} is a user's profile, and cannot act as {}",
                quote(profile.directory), quote(user));
  }
  ASSIGN(Delegate delegate, Delegate::open(env, profile, user));
  return std::move(delegate.profile);
}

}  // namespace safius
