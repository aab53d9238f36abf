#pragma once

#include <span>

#include "common/ids.h"

namespace safius {

// As sha256(), for a number of pieces that is known only at run time.
Digest sha256_of(std::span<const ByteView> pieces);

}  // namespace safius
