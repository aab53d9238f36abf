#include "tools/people/invite_format.h"

#include "common/armour.h"
#include "common/statements/statement.h"

namespace safius::tools {
namespace {

constexpr std::string_view kInviteArmour = "invite";

}  // namespace

std::string Invite::str() const {
  ByteWriter bytes;
  bytes.put(kFormatVersion).put(kind).put(secret).put_sized(details.encode());
  return to_armour(kInviteArmour, bytes.take());
}

Result<Invite> Invite::parse(std::string_view text) {
  const Result<std::string> bytes = from_armour(kInviteArmour, text);
  if (!bytes) return fail(Errc::kDenied, "{}", bytes.error().message);
  ByteReader reader(*bytes);
  if (const auto version = reader.get<uint16_t>(); version != kFormatVersion) {
    return fail(Errc::kUnsupported, "the invite has format {}; use the inviter's version of SAFIUS",
                version);
  }
  Invite invite{reader.get<PartyKind>(), reader.get<SymmetricKey>()};
  const Result<SiteDetails> details = SiteDetails::decode(reader.get_sized());
  if (!details || !reader.finished() || invite.kind > PartyKind::kHost) {
    return fail(Errc::kDenied, "the invite is damaged; ask for a new one");
  }
  invite.details = *details;
  return invite;
}

}  // namespace safius::tools
