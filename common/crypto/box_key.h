#pragma once

#include <string>

#include "common/ids.h"
#include "common/result.h"

// For showing one box of cipher.h to somebody who must not open any other. Thread-safe.
namespace safius {

// The key of this box alone. `key` cannot be worked out from it.
SymmetricKey derive_box_key(const SymmetricKey& key, ByteView context, ByteView box);
// kCorrupt unless the key and the box match.
Result<std::string> open_with_box_key(const SymmetricKey& box_key, ByteView box);

}  // namespace safius
