// What people paste: invites, cards, login tokens and recovery sheets, and the armour around them.
#include "common/armour.h"
#include "nbd_volmgr/people/delegate.h"
#include "nbd_volmgr/people/own_key.h"
#include "tests/fuzz/cast.h"
#include "tests/fuzz/target.h"
#include "tests/unit/os/volatile_disk.h"
#include "tools/people/invite_format.h"
#include "tools/site/card_format.h"

namespace safius::fuzz {
namespace {

// Any bytes come back from both forms, and not as another kind.
bool check_armouring(std::string_view bytes) {
  bytes = bytes.substr(0, 100);
  INVARIANT(sure(from_armour("invite", to_code("invite", bytes))) == bytes);
  const std::string text = to_armour("invite", bytes);
  INVARIANT(has_armour("invite", text) && sure(from_armour("invite", text)) == bytes);
  INVARIANT(!from_armour("login token", text));
  return true;
}

bool check_pasted_text(std::string_view text) {
  const Result<std::string> bytes = from_armour("invite", text);
  if (!accepted(bytes)) return false;
  INVARIANT(bytes->size() < text.size());
  return true;
}

// Details go into profile.conf, where they must say no more and no less.
void check_details(const SiteDetails& details) {
  testing::VolatileDisk disk;
  sure(ProfileConfig{"/profile", details}.write(disk));
  const ProfileConfig config = sure(ProfileConfig::read(disk, "/profile"));
  INVARIANT(config.details.site == details.site && config.passphrase_file.empty());
  for (const auto server : {&SiteDetails::storaged, &SiteDetails::lhashd}) {
    const Peer& given = details.*server;
    const Peer& read = config.details.*server;
    const auto is_alike = [](const Endpoint& a, const Endpoint& b) {
      return a.kind == b.kind && (a.kind == Endpoint::Kind::kUnix || a.str() == b.str());
    };
    INVARIANT(read.key == given.key &&
              std::equal(read.endpoints.begin(), read.endpoints.end(), given.endpoints.begin(),
                         given.endpoints.end(), is_alike));
  }
}

bool check_invite(std::string_view bytes) {
  const auto invite = tools::Invite::parse(to_code("invite", bytes));
  if (!accepted(invite)) return false;
  INVARIANT(sure(tools::Invite::parse(invite->str())).str() == invite->str());
  check_details(invite->details);
  return true;
}

template <typename Card>
bool check_card(std::string_view bytes) {
  const Result<Card> card = Card::decode(bytes);
  if (!accepted(card)) return false;
  INVARIANT(sure(Card::decode(card->encode())).encode() == card->encode());
  if constexpr (std::is_same_v<Card, tools::LhashdCard>) check_details(card->details);
  return true;
}

template <typename Card>
Parser card_parser(const Card& seed) {
  return {check_card<Card>, {seed.encode()}};
}

bool check_login_token(std::string_view bytes) {
  const std::string text = to_code("login token", bytes);
  const Result<LoginToken> token = LoginToken::parse(text);
  if (!accepted(token)) return false;
  INVARIANT(token->str() == text && token->user.size() <= kMaxNameBytes);
  return true;
}

// The parts are the key, the site's details, and the text between their blocks.
bool check_recovery_sheet(std::string_view input) {
  const auto parts = parts_of(input, 3);
  const auto sheet = RecoverySheet::parse(to_armour("recovery key", parts[0]).append(parts[2]) +
                                          to_armour("site details", parts[1]));
  if (!accepted(sheet)) return false;
  if (sheet->details) check_details(*sheet->details);
  return true;
}

}  // namespace

Target invites_target() {
  const std::vector tcp{sure(Endpoint::parse("store.example:7000")),
                        sure(Endpoint::parse("[::1]:1"))};
  const SiteDetails details{kSite,
                            {"storaged", tcp, kServers.storaged},
                            {"lhashd", {{.location = "/run/a \"b\" #c"}}, kServers.lhashd}};
  const tools::Invite invite{tools::PartyKind::kHost, filled_with<SymmetricKey>(8), details};
  const std::string block = to_armour("invite", "some bytes");
  return {
      {check_armouring, {"some bytes"}},
      {check_pasted_text,
       {"Hello,=20\r\n" + block + "> " + block, to_code("invite", "some bytes")}},
      {check_invite, {sure(from_armour("invite", invite.str()))}},
      card_parser(tools::StoragedCard{kServers.storaged, tcp}),
      card_parser(tools::AdminCard{kAlice.public_key(), kAlice.wrapping_key()}),
      card_parser(tools::LhashdCard{kAlice.public_key(), details}),
      {check_login_token, {sure(from_armour("login token", LoginToken{"alice"}.str()))}},
      {check_recovery_sheet, {joined({std::string(20, 'k'), details.encode(), "\n"})}},
  };
}

}  // namespace safius::fuzz
