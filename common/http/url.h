#pragma once

#include <string>
#include <string_view>

#include "common/result.h"

namespace safius {

// "http://HOST[:PORT]" or "https://HOST[:PORT]", with no slash at the end. kInvalid for a URL with
// a user, a path or a query; the error does not repeat one that may hold a password.
Result<std::string> parse_server_url(std::string_view text);

// Escapes all but letters, digits and "-._~".
std::string percent_encode(std::string_view text);

}  // namespace safius
