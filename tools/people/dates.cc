#include "tools/people/dates.h"

#include <algorithm>
#include <array>
#include <ctime>

#include "common/os/clock.h"
#include "common/text.h"

namespace safius::tools {
namespace {

// Takes a prefix of `text` if it has the shape of `pattern`, in which 9 is any digit.
bool take_shape(std::string_view& text, std::string_view pattern, const char* format,
                std::tm& out) {
  const auto fits = [](char wanted, char c) {
    return wanted == '9' ? c >= '0' && c <= '9' : c == wanted;
  };
  if (text.size() < pattern.size() ||
      !std::equal(pattern.begin(), pattern.end(), text.begin(), fits)) {
    return false;
  }
  const std::string part(text.substr(0, pattern.size()));
  if (strptime(part.c_str(), format, &out) != part.c_str() + part.size()) return false;
  text.remove_prefix(pattern.size());
  return true;
}

}  // namespace

Result<uint64_t> parse_date(std::string_view text) {
  std::string_view rest = trim(text);
  std::tm time{};
  bool is_good = take_shape(rest, "9999-99-99", "%Y-%m-%d", time);
  if (rest.starts_with('T') || rest.starts_with(' ')) {
    rest.remove_prefix(1);
    is_good = is_good && take_shape(rest, "99:99", "%H:%M", time);
    take_shape(rest, ":99", ":%S", time);
    if (!take_shape(rest, "+99:99", "%z", time) && !take_shape(rest, "-99:99", "%z", time)) {
      take_shape(rest, "Z", "Z", time);
    }
  } else {
    time.tm_hour = 23;
    time.tm_min = time.tm_sec = 59;
  }
  const long offset = time.tm_gmtoff;
  const int day = time.tm_mday;
  const std::time_t seconds = timegm(&time) - offset;
  // timegm() carries a day that the month lacks into the next.
  if (is_good && rest.empty() && time.tm_mday == day && seconds > 0) return seconds;
  return fail(Errc::kInvalid, "{} is not a date; write it as 2030-01-31 or 2030-01-31T18:00+01:00",
              quote(text));
}

std::string format_date(uint64_t seconds) {
  const auto since_1970 = static_cast<std::time_t>(seconds);
  std::tm time{};
  std::array<char, 40> text{};
  if (gmtime_r(&since_1970, &time) == nullptr) return std::to_string(seconds);
  return {text.data(), std::strftime(text.data(), text.size(), "%Y-%m-%dT%H:%M:%SZ", &time)};
}

Result<uint64_t> end_of_period(const std::string& until, std::chrono::nanoseconds length) {
  const auto now = static_cast<uint64_t>(system_clock().wall_time().seconds);
  if (until.empty() == (length.count() == 0)) {
    return fail(Errc::kInvalid, "give either --until DATE or --for TIME");
  }
  if (until.empty()) return now + 1 + std::chrono::ceil<std::chrono::seconds>(length).count();
  ASSIGN(const uint64_t end, parse_date(until));
  if (end <= now) return fail(Errc::kInvalid, "{} has passed; give a later date", format_date(end));
  return end;
}

}  // namespace safius::tools
