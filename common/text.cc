#include "common/text.h"

#include <algorithm>
#include <array>
#include <boost/locale/utf.hpp>
#include <charconv>
#include <iterator>
#include <limits>
#include <optional>

#include "common/limits.h"

namespace safius {
namespace {

namespace utf = boost::locale::utf;
using namespace std::string_view_literals;
__extension__ using Wide = unsigned __int128;

constexpr size_t kMaxQuotedBytes = 300;
constexpr size_t kMaxDigits = 19;  // as many as always fit in 64 bits

bool is_digit(char c) { return c >= '0' && c <= '9'; }
bool is_letter(char c) { return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z'); }
bool is_decoded(utf::code_point point) { return point != utf::illegal && point != utf::incomplete; }

// Line separators and bidirectional overrides count, since they can make a line read as another.
bool is_control(utf::code_point point) {
  return point < 0x20 || (point >= 0x7f && point < 0xa0) || (point >= 0x2028 && point <= 0x202e) ||
         (point >= 0x2066 && point <= 0x2069);
}

// A decimal number, `whole` + `fraction` / `denominator`, and its unit in lower case.
struct Quantity {
  uint64_t whole = 0;
  uint64_t fraction = 0;
  uint64_t denominator = 1;
  std::string unit;

  Wide times(uint64_t scale) const {
    return Wide{whole} * scale + Wide{fraction} * scale / denominator;
  }
};

std::string_view take_digits(std::string_view& text) {
  const std::string_view digits = text.substr(0, text.find_first_not_of("0123456789"));
  text.remove_prefix(digits.size());
  return digits;
}

std::optional<Quantity> parse_quantity(std::string_view text) {
  Quantity quantity;
  const std::string_view whole = take_digits(text);
  if (whole.empty()) return std::nullopt;
  if (std::from_chars(whole.begin(), whole.end(), quantity.whole).ec != std::errc()) {
    return std::nullopt;
  }
  if (text.starts_with('.')) {
    text.remove_prefix(1);
    const std::string_view fraction = take_digits(text);
    if (fraction.empty() || fraction.size() > kMaxDigits) return std::nullopt;
    for (const char digit : fraction) {
      quantity.fraction = quantity.fraction * 10 + (digit - '0');
      quantity.denominator *= 10;
    }
  }
  if (text.size() > 1 && text.starts_with(' ')) text.remove_prefix(1);
  for (const char c : text) quantity.unit += is_letter(c) ? static_cast<char>(c | 0x20) : c;
  return quantity;
}

std::optional<uint64_t> bytes_per(std::string_view unit) {
  if (unit.empty() || unit == "b") return 1;
  const size_t power = "kmgtpe"sv.find(unit.front());
  unit.remove_prefix(1);
  if (power == std::string_view::npos || !(unit.empty() || unit == "b" || unit == "ib")) {
    return std::nullopt;
  }
  return uint64_t{1} << (10 * (power + 1));
}

std::optional<std::chrono::nanoseconds> time_per(std::string_view unit) {
  if (unit == "ms") return std::chrono::milliseconds(1);
  if (unit.empty() || unit == "s") return std::chrono::seconds(1);
  if (unit == "m" || unit == "min") return std::chrono::minutes(1);
  if (unit == "h") return std::chrono::hours(1);
  if (unit == "d") return std::chrono::days(1);
  return std::nullopt;
}

template <typename Unit>
Result<std::string> transcode(std::string_view bytes, bool big_endian) {
  const auto broken = [] {
    return fail(Errc::kInvalid, "the text is broken UTF-{}; save it as UTF-8", 8 * sizeof(Unit));
  };
  if (bytes.size() % sizeof(Unit) != 0) return broken();
  std::basic_string<Unit> units(bytes.size() / sizeof(Unit), 0);
  for (size_t i = 0; i < bytes.size(); ++i) {
    const size_t place = big_endian ? sizeof(Unit) - 1 - i % sizeof(Unit) : i % sizeof(Unit);
    Unit& unit = units[i / sizeof(Unit)];
    unit = static_cast<Unit>(unit | uint32_t{static_cast<uint8_t>(bytes[i])} << (8 * place));
  }
  std::string text;
  for (auto next = units.begin(); next != units.end();) {
    const utf::code_point point = utf::utf_traits<Unit>::decode(next, units.end());
    if (!is_decoded(point)) return broken();
    utf::utf_traits<char>::encode(point, std::back_inserter(text));
  }
  return text;
}

// Our files start with ASCII, so a zero among the first two bytes shows UTF-16 with no mark.
Result<std::string> to_utf8(std::string_view bytes) {
  if (bytes.starts_with("\xff\xfe\0\0"sv)) return transcode<char32_t>(bytes, false);
  if (bytes.starts_with("\0\0\xfe\xff"sv)) return transcode<char32_t>(bytes, true);
  if (bytes.size() >= 2) {
    if (bytes.starts_with("\xff\xfe") || bytes[1] == 0) return transcode<char16_t>(bytes, false);
    if (bytes.starts_with("\xfe\xff") || bytes[0] == 0) return transcode<char16_t>(bytes, true);
  }
  return std::string(bytes);
}

}  // namespace

std::string printable(std::string_view bytes) {
  std::string text;
  text.reserve(bytes.size());
  for (const char* start = bytes.begin(); start != bytes.end();) {
    const char* next = start;
    const utf::code_point point = utf::utf_traits<char>::decode(next, bytes.end());
    if (is_decoded(point) && !is_control(point)) {
      text.append(start, next);
      start = next;
    } else {
      text += fmt::format("\\x{:02x}", static_cast<uint8_t>(*start++));
    }
  }
  return text;
}

std::string quote(std::string_view bytes) {
  if (bytes.size() <= kMaxQuotedBytes) return fmt::format("'{}'", printable(bytes));
  size_t cut = kMaxQuotedBytes;
  while (cut > kMaxQuotedBytes - 3 && utf::utf_traits<char>::is_trail(bytes[cut])) --cut;
  return fmt::format("'{}...'", printable(bytes.substr(0, cut)));
}

std::string_view trim(std::string_view text) {
  // The last three come from pasting: no-break, zero-width and ideographic spaces.
  constexpr std::array kSpaces = {" "sv,  "\t"sv,     "\n"sv,     "\r"sv,    "\f"sv,
                                  "\v"sv, "\u00a0"sv, "\u200b"sv, "\u3000"sv};
  for (size_t before = 0; before != text.size();) {
    before = text.size();
    for (const std::string_view space : kSpaces) {
      if (text.starts_with(space)) text.remove_prefix(space.size());
      if (text.ends_with(space)) text.remove_suffix(space.size());
    }
  }
  return text;
}

std::vector<std::string_view> split(std::string_view text, char separator) {
  std::vector<std::string_view> parts;
  while (!text.empty()) {
    parts.push_back(text.substr(0, text.find(separator)));
    text.remove_prefix(std::min(text.size(), parts.back().size() + 1));
  }
  return parts;
}

Result<uint64_t> parse_size(std::string_view text) {
  const std::optional<Quantity> quantity = parse_quantity(text);
  const std::optional<uint64_t> scale = quantity ? bytes_per(quantity->unit) : std::nullopt;
  if (!scale) {
    return fail(Errc::kInvalid, "{} is not a size; write one like 512, 4k, 1GiB or 1.5T",
                quote(text));
  }
  if (*scale == 1 && quantity->denominator != 1) {
    return fail(Errc::kInvalid, "the size {} is not a whole number of bytes; add a unit such as G",
                quote(text));
  }
  const Wide bytes = quantity->times(*scale);
  if (bytes > std::numeric_limits<uint64_t>::max()) {
    return fail(Errc::kInvalid, "the size {} is too large", quote(text));
  }
  return static_cast<uint64_t>(bytes);
}

std::string format_size(uint64_t bytes) {
  if (bytes < kKiB) return fmt::format("{} B", bytes);
  constexpr std::array kUnits = {"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  for (size_t power = 0;; ++power) {
    const Wide unit = Wide{kKiB} << (10 * power);
    const auto tenths = static_cast<uint64_t>((Wide{bytes} * 10 + unit / 2) / unit);
    if (tenths >= 10 * kKiB) continue;
    if (tenths % 10 == 0) return fmt::format("{} {}", tenths / 10, kUnits[power]);
    return fmt::format("{}.{} {}", tenths / 10, tenths % 10, kUnits[power]);
  }
}

Result<std::chrono::nanoseconds> parse_duration(std::string_view text) {
  // Leaves room to add a duration to any reading of a clock.
  constexpr std::chrono::nanoseconds kLongest = std::chrono::years(100);
  const std::optional<Quantity> quantity = parse_quantity(text);
  const auto scale = quantity ? time_per(quantity->unit) : std::nullopt;
  if (!scale) {
    return fail(Errc::kInvalid, "{} is not a duration; write one like 250ms, 15s, 2m, 1h or 7d",
                quote(text));
  }
  const Wide nanoseconds = quantity->times(scale->count());
  if (nanoseconds > static_cast<Wide>(kLongest.count())) {
    return fail(Errc::kInvalid, "the duration {} is over 100 years", quote(text));
  }
  return std::chrono::nanoseconds(static_cast<int64_t>(nanoseconds));
}

Status check_name(std::string_view what, std::string_view name) {
  const auto may_start = [](char c) { return is_letter(c) || is_digit(c); };
  const auto may_follow = [&](char c) { return may_start(c) || c == '.' || c == '_' || c == '-'; };
  if (!name.empty() && name.size() <= kMaxNameBytes && may_start(name.front()) &&
      std::all_of(name.begin(), name.end(), may_follow)) {
    return {};
  }
  return fail(Errc::kInvalid,
              "{} is not a valid {} name; use 1 to {} letters, digits, '.', '_' and '-', starting "
              "with a letter or digit",
              quote(name), what, kMaxNameBytes);
}

Result<std::string> normalise_text(std::string_view file_bytes) {
  constexpr std::string_view kMark = "\ufeff";
  ASSIGN(const std::string decoded, to_utf8(file_bytes));
  std::string_view rest = decoded;
  if (rest.find('\0') != std::string_view::npos) {
    return fail(Errc::kInvalid, "it holds zero bytes, so it is not text; save it as UTF-8");
  }
  if (rest.ends_with('\x1a')) rest.remove_suffix(1);  // the end-of-file mark of DOS tools

  std::string text;
  while (!rest.empty()) {
    // Files that were joined have a mark at the start of each part.
    while (rest.starts_with(kMark)) rest.remove_prefix(kMark.size());
    const size_t end = std::min(rest.find_first_of("\r\n"), rest.size());
    text += rest.substr(0, end);
    rest.remove_prefix(end);
    if (rest.empty()) break;
    text += '\n';
    rest.remove_prefix(rest.starts_with("\r\n") ? 2 : 1);
  }
  return text;
}

}  // namespace safius
