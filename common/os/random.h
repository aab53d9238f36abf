#pragma once

#include "common/bytes.h"

namespace safius {

// Bytes fit for keys. Thread-safe and fork-safe.
class Random {
 public:
  virtual ~Random() = default;

  virtual void fill(MutableBytes out) = 0;

  // T is a FixedBytes.
  template <typename T>
  T make() {
    T value;
    fill(value.span());
    return value;
  }
};

Random& system_random();

}  // namespace safius
