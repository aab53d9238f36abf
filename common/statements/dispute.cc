#include "common/statements/dispute.h"

namespace safius {

std::string Testimony::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(Kind::kTestimony, site);
  return writer.put(cited)
      .put(head.sequence)
      .put(head.grant)
      .put(block)
      .put(link)
      .put(found)
      .take();
}

Result<Testimony> Testimony::verify(const SiteId& site, const PublicKey& storaged,
                                    const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kTestimony, site));
  const Testimony testimony{reader.get<Digest>(),
                            {reader.get<uint64_t>(), reader.get<Digest>()},
                            reader.get<Address>(),
                            reader.get<uint64_t>(),
                            reader.get<Digest>()};
  if (!reader.finished() || (testimony.link != 0 && testimony.block != Address{})) {
    return fail(Errc::kInvalid, "malformed testimony");
  }
  TRY(statement.check_signature(storaged, "testimony"));
  return testimony;
}

std::string Claim::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(Kind::kClaim, site);
  writer.put(user).put(signer).put(kind).put(block);
  return writer.put(position.sequence).put(position.grant).take();
}

Result<Claim> Claim::verify(const SiteId& site, const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kClaim, site));
  const Claim claim{reader.get<UserId>(),
                    reader.get<PublicKey>(),
                    reader.get<ClaimKind>(),
                    reader.get<Address>(),
                    {reader.get<uint64_t>(), reader.get<Digest>()}};
  if (!reader.finished() ||
      (claim.kind != ClaimKind::kOwed && claim.kind != ClaimKind::kNotStored)) {
    return fail(Errc::kInvalid, "malformed claim");
  }
  TRY(statement.check_signature(claim.signer, "claim"));
  return claim;
}

std::string Writers::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(Kind::kWriters, site);
  writer.put(about).put(filegroup).put(static_cast<uint32_t>(users.size()));
  for (const UserId user : users) writer.put(user);
  return writer.take();
}

Result<Writers> Writers::verify(const SiteId& site, const PublicKey& lhashd,
                                const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kWriters, site));
  Writers writers{reader.get<Digest>(), reader.get<FilegroupId>()};
  writers.users.resize(reader.get_count(sizeof(UserId), kMaxWritersListed));
  bool rising = true;
  UserId last{};
  for (UserId& user : writers.users) {
    user = reader.get<UserId>();
    rising = rising && std::exchange(last, user) < user;
  }
  if (!rising || !reader.finished()) return fail(Errc::kInvalid, "malformed list of writers");
  TRY(statement.check_signature(lhashd, "list of writers"));
  return writers;
}

}  // namespace safius
