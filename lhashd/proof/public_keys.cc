#include "lhashd/proof/public_keys.h"

#include <charconv>
#include <sstream>
#include <vector>

#include "common/text.h"

namespace safius {
namespace {

constexpr std::string_view kKeysTitle = "safius-public-keys";

std::vector<std::string> words_of(std::string_view line) {
  std::istringstream stream{std::string(line)};
  std::vector<std::string> words;
  for (std::string word; stream >> word;) words.push_back(word);
  return words;
}

template <typename Bytes>
Status parse_hex(std::string_view word, Bytes& out) {
  const auto value = Bytes::parse(from_hex(word).value_or(""));
  if (!value) {
    return fail(Errc::kInvalid, "{} is not {} hexadecimal digits", quote(word), 2 * Bytes::kSize);
  }
  if (out != Bytes{} && out != *value)
    return fail(Errc::kInvalid, "it contradicts an earlier line");
  out = *value;
  return {};
}

Status parse_user(const std::vector<std::string>& words, PublicKeys& keys) {
  uint32_t id = 0;
  const char* const end = words[1].data() + words[1].size();
  if (std::from_chars(words[1].data(), end, id).ptr != end || id == 0) {
    return fail(Errc::kInvalid, "{} is not a user's number", quote(words[1]));
  }
  TRY(check_name("user", words[2]));
  if (words[2] == kStoragedName) {
    return fail(Errc::kInvalid, "no user has the name of the storage server; get the keys again");
  }
  PublicKeys::User& user = keys.users[UserId{id}];
  if (!user.name.empty() && user.name != words[2]) {
    return fail(Errc::kInvalid, "user {} has two names", id);
  }
  user.name = words[2];
  PublicKey key;
  TRY(parse_hex(words[3], key));
  user.keys.insert(key);
  return {};
}

Status parse_keys_line(const std::vector<std::string>& words, PublicKeys& keys) {
  if (words.size() == 4 && words[0] == "user") return parse_user(words, keys);
  if (words.size() == 2) {
    if (words[0] == "site") return parse_hex(words[1], keys.servers.site);
    if (words[0] == "storaged") return parse_hex(words[1], keys.servers.storaged);
    if (words[0] == "lhashd") return parse_hex(words[1], keys.servers.lhashd);
  }
  return fail(Errc::kInvalid, "it is not a line of `safius-admin keys`");
}

Status check_title(const std::vector<std::string>& words) {
  if (words.size() != 2 || words[0] != kKeysTitle) {
    return fail(Errc::kInvalid, "it is not the output of `safius-admin keys`");
  }
  if (words[1] == "1") return {};
  return fail(Errc::kUnsupported, "it has format version {}, and this program reads 1",
              quote(words[1]));
}

}  // namespace

Result<std::string> PublicKeys::name_of(UserId user) const {
  if (const auto found = users.find(user); found != users.end()) return found->second.name;
  return fail(Errc::kInvalid, "the public keys do not list user {}; get them again", raw(user));
}

Result<std::string> PublicKeys::name_of(UserId user, const PublicKey& key) const {
  ASSIGN(std::string name, name_of(user));
  if (users.at(user).keys.contains(key)) return name;
  return fail(Errc::kInvalid, "the public keys do not list {} for {}; get them again", key.hex(),
              name);
}

std::string PublicKeys::to_text() const {
  std::string text = fmt::format("{} 1\nsite {}\nstoraged {}\nlhashd {}\n", kKeysTitle,
                                 servers.site.hex(), servers.storaged.hex(), servers.lhashd.hex());
  for (const auto& [id, user] : users) {
    for (const PublicKey& key : user.keys) {
      text += fmt::format("user {} {} {}\n", raw(id), user.name, key.hex());
    }
  }
  return text;
}

Result<PublicKeys> PublicKeys::parse(std::string_view file_bytes) {
  ASSIGN(const std::string text, normalise_text(file_bytes));
  PublicKeys keys;
  size_t number = 0;
  bool has_title = false;
  for (const std::string_view line : split(text, '\n')) {
    ++number;
    const std::vector<std::string> words = words_of(line);
    if (words.empty() || words[0].starts_with('#')) continue;
    const Status parsed =
        std::exchange(has_title, true) ? parse_keys_line(words, keys) : check_title(words);
    if (!parsed) return fail(parsed.error(), fmt::format("line {}", number));
  }
  const ServerKeys& servers = keys.servers;
  if (servers.site == SiteId{} || servers.storaged == PublicKey{} ||
      servers.lhashd == PublicKey{}) {
    return fail(Errc::kInvalid, "it lacks the site or a server's key; run `safius-admin keys`");
  }
  return keys;
}

}  // namespace safius
