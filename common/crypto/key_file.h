#pragma once

#include <string>
#include <string_view>

#include "common/ids.h"
#include "common/result.h"

// The text that holds an Identity's seed.
namespace safius {

std::string format_key_file(const SymmetricKey& seed);

// Takes the text in any encoding and spacing that an editor or a mail program may leave it in.
// kUnsupported for another version, kCorrupt for other faults. Errors never show the contents.
Result<SymmetricKey> parse_key_file(std::string_view contents);

}  // namespace safius
