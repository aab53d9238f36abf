#include "common/armour.h"

#include <algorithm>
#include <optional>

#include "common/crypto/hash.h"
#include "common/text.h"

namespace safius {
namespace {

// It has no U, so no run of digits can spell a marker.
constexpr std::string_view kCrockfordDigits = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";
constexpr std::string_view kBeginMarker = "BEGINSAFIUS";
constexpr std::string_view kEndMarker = "ENDSAFIUS";
constexpr size_t kArmourCheckBytes = 5;
constexpr size_t kGroupDigits = 5;
constexpr size_t kLineDigits = 8 * kGroupDigits;

std::string in_capitals(std::string_view text) {
  std::string capitals;
  for (const char c : text) capitals += c >= 'a' && c <= 'z' ? static_cast<char>(c - 0x20) : c;
  return capitals;
}

// Only the letters and digits, in capitals.
std::string squeezed(std::string_view text) {
  const std::string capitals = in_capitals(text);
  std::string kept;
  for (size_t i = 0; i < capitals.size(); ++i) {
    const char c = capitals[i];
    if (c == '=' && i + 2 < capitals.size() && from_hex(capitals.substr(i + 1, 2))) {
      i += 2;  // quoted-printable mail escapes spaces and punctuation so
    } else if ((c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9')) {
      kept += c;
    }
  }
  return kept;
}

std::string with_checksum(std::string_view kind, std::string_view bytes) {
  const Digest check =
      sha256({bytes_of("safius "), bytes_of(kind), bytes_of(":"), bytes_of(bytes)});
  return std::string(bytes) + check.str().substr(0, kArmourCheckBytes);
}

std::string to_base32(std::string_view bytes) {
  std::string digits;
  uint32_t held = 0;
  unsigned bits = 0;
  for (const uint8_t byte : bytes_of(bytes)) {
    held = held << 8 | byte;
    for (bits += 8; bits >= 5; bits -= 5) digits += kCrockfordDigits[held >> (bits - 5) & 31];
  }
  if (bits > 0) digits += kCrockfordDigits[held << (5 - bits) & 31];
  return digits;
}

std::string in_groups(std::string_view digits, char separator) {
  std::string text;
  for (size_t at = 0; at < digits.size(); at += kGroupDigits) {
    if (at > 0) text += separator;
    text += digits.substr(at, kGroupDigits);
  }
  return text;
}

std::optional<std::string> checked_bytes(std::string_view kind, std::string digits) {
  std::string bytes;
  uint32_t held = 0;
  unsigned bits = 0;
  for (char& digit : digits) {
    if (digit == 'O') digit = '0';
    if (digit == 'I' || digit == 'L') digit = '1';
    if (digit == 'U') digit = 'V';
    held = held << 5 | static_cast<uint32_t>(kCrockfordDigits.find(digit));
    bits += 5;
    if (bits < 8) continue;
    bits -= 8;
    bytes += static_cast<char>(held >> bits);
  }
  bytes.resize(bytes.size() - std::min(bytes.size(), kArmourCheckBytes));
  if (to_base32(with_checksum(kind, bytes)) != digits) return std::nullopt;
  return bytes;
}

}  // namespace

std::string to_code(std::string_view kind, std::string_view bytes) {
  return in_groups(to_base32(with_checksum(kind, bytes)), '-');
}

std::string to_armour(std::string_view kind, std::string_view bytes) {
  const std::string digits = to_base32(with_checksum(kind, bytes));
  std::string text = fmt::format("BEGIN SAFIUS {}\n", in_capitals(kind));
  for (size_t at = 0; at < digits.size(); at += kLineDigits) {
    text += in_groups(digits.substr(at, kLineDigits), ' ') + "\n";
  }
  return text + fmt::format("END SAFIUS {}\n", in_capitals(kind));
}

bool has_armour(std::string_view kind, std::string_view text) {
  const std::string marker = std::string(kBeginMarker) + squeezed(kind);
  return squeezed(normalise_text(text).value_or("")).find(marker) != std::string::npos;
}

Result<std::string> from_armour(std::string_view kind, std::string_view text) {
  ASSIGN(const std::string normalised, normalise_text(text));
  const std::string all = squeezed(normalised);
  const std::string begin = std::string(kBeginMarker) + squeezed(kind);
  size_t at = all.find(begin);
  if (at == std::string::npos) {
    if (auto bare = checked_bytes(kind, all)) return std::move(*bare);
    if (all.empty()) return fail(Errc::kInvalid, "it is empty, and holds no {}", kind);
    if (all.find(kBeginMarker) != std::string::npos) {
      return fail(Errc::kInvalid, "it holds no {}, but something else from SAFIUS", kind);
    }
    return fail(Errc::kInvalid, "it holds no {}, or one that is mistyped or damaged", kind);
  }

  // A reply may quote the same block again.
  std::optional<std::string> found;
  for (; at != std::string::npos; at = all.find(begin, at)) {
    at += begin.size();
    const size_t end = all.find(kEndMarker, at);
    if (end == std::string::npos) {
      if (found) break;
      return fail(Errc::kInvalid, "the {} is cut short; copy all of it, with its END line", kind);
    }
    const auto bytes = checked_bytes(kind, all.substr(at, end - at));
    if (!bytes) {
      return fail(Errc::kInvalid,
                  "the {} is mistyped or damaged: its checksum does not match; copy it again",
                  kind);
    }
    if (found && found != bytes) {
      return fail(Errc::kInvalid, "it holds more than one {}; keep only the right one", kind);
    }
    found = bytes;
  }
  return found.value_or("");
}

}  // namespace safius
