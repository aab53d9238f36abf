#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "common/bytes.h"
#include "common/result.h"

// How a record is compressed before it is encrypted. Thread-safe.
namespace safius {

enum class Codec : uint8_t { kNone = 0, kZstd = 1 };

std::string_view name_of(Codec codec);
Result<Codec> parse_codec(std::string_view name);

// Writes one zstd frame to the start of `out`, and returns its length, unless it does not fit.
std::optional<size_t> compress(ByteView record, MutableBytes out);
// Fills `out` with the record in `block`, and zeros. kCorrupt unless the block is one frame that
// fits there, followed by zeros.
Status decompress(ByteView block, MutableBytes out);

}  // namespace safius
