#include "storaged/s3/object_names.h"

#include <charconv>

#include "common/ids.h"

namespace safius::storaged {
namespace {

// The number after `directory`, and what follows the character after it.
std::pair<uint64_t, std::string_view> split_key(std::string_view key, std::string_view directory) {
  if (!key.starts_with(directory)) return {};
  key.remove_prefix(directory.size());
  uint64_t number = 0;
  const size_t digits = std::from_chars(key.begin(), key.end(), number).ptr - key.begin();
  return {number, key.substr(std::min(digits + 1, key.size()))};
}

}  // namespace

std::optional<ClaimName> ClaimName::parse(std::string_view key) {
  const auto [term, nonce] = split_key(key, kClaimDirectory);
  ClaimName name{term, std::string(nonce)};
  const bool is_nonce = from_hex(nonce).value_or("").size() == Nonce::kSize;
  if (!is_nonce || term > kLastTerm || name.key() != key) return std::nullopt;
  return name;
}

std::string ClaimName::key() const {
  return fmt::format("{}{:08}-{}", kClaimDirectory, term, nonce);
}

std::optional<SegmentName> SegmentName::parse(std::string_view key) {
  const auto [pack, rest] = split_key(key, kSegmentDirectory);
  const SegmentName name{pack, split_key(rest, "").first};
  const bool fits = pack > 0 && pack / kPacksInTerm <= kLastTerm && name.offset <= UINT32_MAX;
  if (!fits || name.key() != key) return std::nullopt;
  return name;
}

std::string SegmentName::key() const {
  return fmt::format("{}{:016}-{:010}", kSegmentDirectory, pack, offset);
}

std::optional<NoticeName> NoticeName::parse(std::string_view key) {
  const auto [term, rest] = split_key(key, kNoticeDirectory);
  const NoticeName name{term, split_key(rest, "").first};
  if (name.key() != key) return std::nullopt;
  return name;
}

std::string NoticeName::key() const {
  return fmt::format("{}{:08}-{:016}", kNoticeDirectory, term, pack);
}

}  // namespace safius::storaged
