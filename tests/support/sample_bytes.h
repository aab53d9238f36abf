#pragma once

#include <algorithm>
#include <random>
#include <string>
#include <string_view>

#include "common/bytes.h"
#include "common/os/random.h"

// Bytes for tests, the same in every run.
namespace safius::testing {

// T is a FixedBytes.
template <typename T>
T filled_with(uint8_t byte) {
  T value;
  value.bytes.fill(byte);
  return value;
}

inline std::string unhex(std::string_view hex) { return from_hex(hex).value(); }

template <typename T>
T fixed_from_hex(std::string_view hex) {
  return T::parse(unhex(hex)).value();
}

inline std::string noise(size_t size, uint32_t seed) {
  std::minstd_rand generator(seed + 1);
  std::string bytes(size, '\0');
  for (char& byte : bytes) byte = static_cast<char>(generator() >> 8);
  return bytes;
}

// Makes salts and ephemeral keys known, for comparison with another implementation.
class ConstantRandom : public Random {
 public:
  explicit ConstantRandom(uint8_t byte) : byte_(byte) {}
  void fill(MutableBytes out) override { std::fill(out.begin(), out.end(), byte_); }

 private:
  uint8_t byte_;
};

}  // namespace safius::testing
