#pragma once

#include <string>
#include <string_view>

#include "common/result.h"

// Bytes that people carry by e-mail or on paper, as Crockford's base 32 with a checksum. `kind` is
// a few lower-case words, such as "invite". The checksum covers it, and errors use it.
namespace safius {

// One line of groups joined by hyphens, with no newline.
std::string to_code(std::string_view kind, std::string_view bytes);
// Short lines of groups between "BEGIN SAFIUS KIND" and "END SAFIUS KIND".
std::string to_armour(std::string_view kind, std::string_view bytes);

// Reads either form. Ignores the text around a block, and its encoding, case, spacing, wrapping and
// quoting; takes O for 0, and I or L for 1. kInvalid, saying what is wrong and showing none of it.
Result<std::string> from_armour(std::string_view kind, std::string_view text);
// Whether a block of this kind starts in `text`.
bool has_armour(std::string_view kind, std::string_view text);

}  // namespace safius
