#include "common/statements/seal.h"

namespace safius {

std::string Seal::encode(const SiteId& site) const {
  ByteWriter writer = start_layout(Kind::kSeal, site);
  writer.put(position.sequence).put(position.grant);
  return writer.put(roots.blocks).put(roots.facts).take();
}

Result<Seal> Seal::verify(const SiteId& site, const PublicKey& signer, const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kSeal, site));
  const Seal seal{{reader.get<uint64_t>(), reader.get<Digest>()},
                  {reader.get<Digest>(), reader.get<Digest>()}};
  if (!reader.finished() || seal.position.sequence == 0) {
    return fail(Errc::kInvalid, "malformed seal");
  }
  TRY(statement.check_signature(signer, "seal"));
  return seal;
}

std::string Seal::countersign(const Signed& proposal, const Identity& lhashd) {
  const Signed second = Signed::sign(std::string(proposal.body()), lhashd);
  return std::string(proposal.bytes()).append(second.bytes().substr(proposal.body().size()));
}

Result<Seal> Seal::verify_countersigned(const ServerKeys& keys, std::string_view bytes) {
  if (bytes.empty()) return Seal{};
  ASSIGN(const Signed whole, Signed::parse(bytes));
  ASSIGN(const Signed first, Signed::parse(whole.body()));
  ASSIGN(const Signed second,
         Signed::parse(std::string(first.body()).append(bytes.substr(first.bytes().size()))));
  TRY(verify(keys.site, keys.storaged, first));
  return verify(keys.site, keys.lhashd, second);
}

std::string Restart::encode(const SiteId& site) const {
  return start_layout(Kind::kRestart, site).put(sequence).put(roots.blocks).put(roots.facts).take();
}

Result<Restart> Restart::verify(const SiteId& site, const PublicKey& lhashd,
                                const Signed& statement) {
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, Kind::kRestart, site));
  const Restart restart{reader.get<uint64_t>(), {reader.get<Digest>(), reader.get<Digest>()}};
  if (!reader.finished() || restart.sequence < 2) return fail(Errc::kInvalid, "malformed restart");
  TRY(statement.check_signature(lhashd, "restart"));
  return restart;
}

}  // namespace safius
