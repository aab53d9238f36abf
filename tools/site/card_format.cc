#include "tools/site/card_format.h"

#include "common/codec.h"

namespace safius::tools {
namespace {

Failure malformed_card(std::string_view party) {
  return fail(Errc::kUnsupported, "the {} card is not from this version of SAFIUS", party);
}

}  // namespace

std::string StoragedCard::encode() const {
  ByteWriter out;
  out.put(key).put(static_cast<uint32_t>(addresses.size()));
  for (const Endpoint& address : addresses) out.put_sized(address.str());
  return out.take();
}

Result<StoragedCard> StoragedCard::decode(std::string_view bytes) {
  ByteReader in(bytes);
  StoragedCard card{in.get<PublicKey>()};
  for (size_t left = in.get_count(sizeof(uint32_t), kMaxCardEndpoints); left > 0; --left) {
    const Result<Endpoint> address = Endpoint::parse(in.get_sized());
    if (!address || address->kind != Endpoint::Kind::kTcp) return malformed_card("storaged");
    card.addresses.push_back(*address);
  }
  if (!in.finished() || card.addresses.empty()) return malformed_card("storaged");
  return card;
}

std::string AdminCard::encode() const { return ByteWriter().put(key).put(wrapping_key).take(); }

Result<AdminCard> AdminCard::decode(std::string_view bytes) {
  ByteReader in(bytes);
  const AdminCard card{in.get<PublicKey>(), in.get<WrappingKey>()};
  if (!in.finished()) return malformed_card("admin");
  return card;
}

std::string LhashdCard::encode() const { return administrator.str() + details.encode(); }

Result<LhashdCard> LhashdCard::decode(std::string_view bytes) {
  ByteReader in(bytes);
  const auto administrator = in.get<PublicKey>();
  const auto details = SiteDetails::decode(chars_of(in.take(in.remaining())));
  if (!details) return malformed_card("lhashd");
  return LhashdCard{administrator, *details};
}

}  // namespace safius::tools
