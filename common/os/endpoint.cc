#include <algorithm>
#include <cctype>
#include <charconv>

#include "common/os/network.h"
#include "common/text.h"

namespace safius {
namespace {

constexpr std::string_view kUnixPrefix = "unix:";

bool is_host(std::string_view host, std::string_view punctuation) {
  return !host.empty() && std::all_of(host.begin(), host.end(), [&](char c) {
    return std::isalnum(static_cast<unsigned char>(c)) != 0 ||
           punctuation.find(c) != std::string_view::npos;
  });
}

Failure not_an_endpoint(std::string_view text, std::string_view why) {
  return fail(Errc::kInvalid,
              "{} is not an endpoint: {}; write unix:PATH, HOST:PORT or [IPV6]:PORT", quote(text),
              why);
}

}  // namespace

Result<Endpoint> Endpoint::parse(std::string_view text) {
  if (text.starts_with(kUnixPrefix)) {
    const std::string_view path = text.substr(kUnixPrefix.size());
    if (path.empty() || path.ends_with('/') || path.find('\0') != std::string_view::npos) {
      return not_an_endpoint(text, "its path does not name a file");
    }
    return Endpoint{Kind::kUnix, std::string(path)};
  }

  const size_t colon = text.rfind(':');
  if (colon == std::string_view::npos) return not_an_endpoint(text, "it has no port");
  uint16_t port = 0;
  const char* end = text.data() + text.size();
  const std::from_chars_result parsed = std::from_chars(text.data() + colon + 1, end, port);
  if (parsed.ec != std::errc() || parsed.ptr != end) {
    return not_an_endpoint(text, "its port is not a number from 0 to 65535");
  }

  std::string_view host = text.substr(0, colon);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  if (!is_host(host, bracketed ? ".-_:%" : ".-_")) {
    return not_an_endpoint(text, "its host is not a name or an address");
  }
  return Endpoint{Kind::kTcp, std::string(host), port};
}

std::string Endpoint::str() const {
  if (kind == Kind::kUnix) return fmt::format("{}{}", kUnixPrefix, location);
  // Without brackets, a host called "unix" would be read back as a socket.
  const bool is_plain = location.find_first_of(":%") == std::string::npos && location != "unix";
  return is_plain ? fmt::format("{}:{}", location, port) : fmt::format("[{}]:{}", location, port);
}

}  // namespace safius
