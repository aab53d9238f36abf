#include "common/statements/statement.h"

#include "common/crypto/hash.h"
#include "common/text.h"

namespace safius {
namespace {

// Keeps these signatures apart from those that the same key makes for TLS.
constexpr std::string_view kSignatureTag = "safius statement";

using Message = std::array<uint8_t, kSignatureTag.size() + Digest::kSize>;

Message message_for(const Digest& digest) {
  Message message;
  std::copy(digest.bytes.begin(), digest.bytes.end(),
            std::copy(kSignatureTag.begin(), kSignatureTag.end(), message.begin()));
  return message;
}

std::string name_of(Kind kind) { return quote(ByteWriter().put(kind).take()); }

}  // namespace

Status read_preamble(ByteReader& reader, Kind kind, const SiteId& site) {
  const auto found_kind = reader.get<Kind>();
  const auto version = reader.get<uint16_t>();
  const auto found_site = reader.get<SiteId>();
  if (!reader.ok()) return fail(Errc::kInvalid, "a {} record is cut short", name_of(kind));
  if (found_kind != kind) {
    return fail(Errc::kInvalid, "expected a {} record, found {}", name_of(kind),
                name_of(found_kind));
  }
  if (version != kFormatVersion) {
    return fail(Errc::kUnsupported,
                "a {} record has format version {}, and this program reads {}; use a release of "
                "SAFIUS that matches",
                name_of(kind), version, kFormatVersion);
  }
  if (found_site != site) {
    return fail(Errc::kDenied, "a {} record belongs to another site: {}, not {}", name_of(kind),
                found_site.hex(), site.hex());
  }
  return {};
}

Signed Signed::sign(std::string body, const Identity& signer) {
  Signed statement;
  statement.digest_ = sha256({bytes_of(body)});
  statement.bytes_ = std::move(body);
  statement.bytes_ += chars_of(signer.sign(message_for(statement.digest_)).view());
  return statement;
}

Result<Signed> Signed::parse(std::string_view bytes) {
  if (bytes.size() < Signature::kSize) {
    return fail(Errc::kInvalid, "{} bytes are too few for a signed statement", bytes.size());
  }
  Signed statement;
  statement.bytes_ = bytes;
  statement.digest_ = sha256({bytes_of(statement.body())});
  return statement;
}

bool Signed::is_signed_by(const PublicKey& key) const {
  const auto signature = ByteReader(bytes().substr(body().size())).get<Signature>();
  return verify_signature(key, message_for(digest_), signature);
}

Status Signed::check_signature(const PublicKey& key, std::string_view what) const {
  if (is_signed_by(key)) return {};
  return fail(Errc::kDenied, "the signature on the {} was not made by key {}", what, key.hex());
}

}  // namespace safius
