#pragma once

#include <cstring>
#include <type_traits>

namespace safius {

// Zeroes a secret in a way that the optimiser cannot drop.
template <typename T>
void wipe(T& secret) {
  static_assert(std::is_trivially_copyable_v<T>);
  explicit_bzero(&secret, sizeof secret);
}

}  // namespace safius
