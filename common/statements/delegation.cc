#include "common/statements/delegation.h"

#include "common/crypto/hash.h"

namespace safius {
namespace {

constexpr size_t kMaxWrappedSeedBytes = 256;

}  // namespace

Signed KeyClaim::make(const SiteId& site, const Identity& claimed, const PublicKey& sponsor) {
  ByteWriter writer = start_layout(Kind::kKeyClaim, site);
  writer.put(claimed.public_key()).put(claimed.wrapping_key()).put(sponsor);
  return Signed::sign(writer.take(), claimed);
}

Result<KeyClaim> KeyClaim::verify(const SiteId& site, const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kKeyClaim, site));
  KeyClaim claim{reader.get<PublicKey>(), reader.get<WrappingKey>(), reader.get<PublicKey>()};
  if (!reader.finished()) return fail(Errc::kInvalid, "malformed key claim");
  TRY(statement.check_signature(claim.key, "key claim"));
  return claim;
}

std::string Delegation::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(Kind::kDelegation, site);
  writer.put(user).put(signer).put(host).put(delegate).put(expires_seconds).put(login);
  return writer.put_sized(wrapped_seed).take();
}

Result<Delegation> Delegation::verify(const SiteId& site, const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kDelegation, site));
  Delegation delegation{reader.get<UserId>(),           reader.get<PublicKey>(),
                        reader.get<PublicKey>(),        reader.get<PublicKey>(),
                        reader.get<uint64_t>(),         reader.get<Digest>(),
                        std::string(reader.get_sized())};
  if (!reader.finished() || delegation.user == UserId{} || delegation.expires_seconds == 0 ||
      delegation.wrapped_seed.size() > kMaxWrappedSeedBytes) {
    return fail(Errc::kInvalid, "malformed delegation");
  }
  TRY(statement.check_signature(delegation.signer, "delegation"));
  return delegation;
}

std::string Delegation::seed_context(const SiteId& site) const {
  return start_layout(Kind::kDelegateSeed, site).put(user).put(host).put(delegate).take();
}

Digest Delegation::login_digest(const SiteId& site, const SymmetricKey& token) const {
  return sha256({start_layout(Kind::kLogin, site).put(user).put(host).put(token).view()});
}

}  // namespace safius
