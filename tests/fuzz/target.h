#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "common/result.h"
#include "common/text.h"

// What the fuzz targets are made of. A check that finds a fault breaks an INVARIANT.
namespace safius::fuzz {

struct Parser {
  // Returns whether the product accepted the input.
  bool (*check)(std::string_view input);
  // Each must be accepted, which shows that the check gets past checksums and signatures.
  std::vector<std::string> seeds;
};

// The first byte of an input picks the parser that gets the rest.
using Target = std::vector<Parser>;

Target directories_target();
Target frames_target();
Target inodes_target();
Target invites_target();
Target keys_target();
Target logs_target();
Target packs_target();
Target proofs_target();
Target services_target();
Target settings_target();
Target statements_target();

// An input of several parts has a marker between them, since lengths would not survive mutation.
// Splitting gives `least` to 32 parts.
std::string joined(const std::vector<std::string>& parts);
std::vector<std::string_view> parts_of(std::string_view input, size_t least = 1);

// Takes the first byte off `input`; 0 if there is none.
uint8_t take_byte(std::string_view& input);
inline std::string tagged(uint8_t byte, std::string_view rest) {
  return std::string(1, static_cast<char>(byte)).append(rest);
}

// No input may put control characters into an error.
template <typename T>
bool accepted(const Result<T>& result) {
  INVARIANT(result || printable(result.error().message) == result.error().message);
  return result.has_value();
}

// The value of a result that must be good.
template <typename T>
T sure(Result<T> result, const char* file = __builtin_FILE(), int line = __builtin_LINE()) {
  if (!result) invariant_broken(result.error().message.c_str(), file, line);
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

}  // namespace safius::fuzz
