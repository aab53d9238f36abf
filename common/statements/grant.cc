#include "common/statements/grant.h"

namespace safius {

std::string Grant::encode(const SiteId& site) const {
  constexpr size_t kBytes = PublicKey::kSize + 8 + 3 * Digest::kSize + Signature::kSize;
  ByteWriter writer = start_layout(Kind::kGrant, site, kBytes);
  return writer.put(server).put(sequence).put(previous).put(subject).put(rules).take();
}

Result<Grant> Grant::verify(const SiteId& site, const PublicKey& server, const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kGrant, site));
  const Grant grant{reader.get<PublicKey>(), reader.get<uint64_t>(), reader.get<Digest>(),
                    reader.get<Digest>(), reader.get<Digest>()};
  if (!reader.finished()) return fail(Errc::kInvalid, "malformed grant: its length is wrong");
  if (grant.sequence == 0 || (grant.sequence == 1 && grant.previous != Digest{})) {
    return fail(Errc::kInvalid, "malformed grant: it puts a grant before number 1");
  }
  if (grant.server != server) {
    return fail(Errc::kDenied,
                "the grant is from another storage server: key {}, not {}; check storaged-key",
                grant.server.hex(), server.hex());
  }
  TRY(statement.check_signature(server, "grant"));
  return grant;
}

Result<Grant> Receipt::verify(const SiteId& site, const PublicKey& server) const {
  ASSIGN(const Grant verified, Grant::verify(site, server, grant));
  if (verified.subject != subject.digest()) {
    return fail(Errc::kInvalid, "grant {} is for another statement than the one that it came with",
                verified.sequence);
  }
  return verified;
}

void Receipt::write_to(ByteWriter& writer) const {
  writer.put_sized(subject.bytes()).put_sized(grant.bytes());
}

Result<Receipt> Receipt::read_from(ByteReader& reader) {
  const std::string_view subject_bytes = reader.get_sized();
  const std::string_view grant_bytes = reader.get_sized();
  if (!reader.ok()) return fail(Errc::kInvalid, "malformed receipt: it is cut short");
  ASSIGN(Signed parsed_subject, Signed::parse(subject_bytes));
  ASSIGN(Signed parsed_grant, Signed::parse(grant_bytes));
  return Receipt{std::move(parsed_subject), std::move(parsed_grant)};
}

}  // namespace safius
