#include "common/http/url.h"

#include <algorithm>

#include "common/text.h"

namespace safius {
namespace {

bool is_unreserved(char c) {
  return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '-' ||
         c == '.' || c == '_' || c == '~';
}

}  // namespace

Result<std::string> parse_server_url(std::string_view text) {
  if (text.find('@') != std::string_view::npos) {
    return fail(Errc::kInvalid, "a server's URL may hold no user or password");
  }
  std::string_view url = text;
  if (url.ends_with('/')) url.remove_suffix(1);
  const bool has_scheme = url.starts_with("http://") || url.starts_with("https://");
  const std::string_view host = has_scheme ? url.substr(url.find('/') + 2) : "";
  const auto fits = [](char c) { return is_unreserved(c) || c == ':' || c == '[' || c == ']'; };
  if (host.empty() || !std::all_of(host.begin(), host.end(), fits)) {
    return fail(Errc::kInvalid, "{} is not a server's URL; write https://HOST or https://HOST:PORT",
                quote(text));
  }
  return std::string(url);
}

std::string percent_encode(std::string_view text) {
  std::string encoded;
  for (const char c : text) {
    encoded +=
        is_unreserved(c) ? std::string(1, c) : fmt::format("%{:02X}", static_cast<uint8_t>(c));
  }
  return encoded;
}

}  // namespace safius
