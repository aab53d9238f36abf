#pragma once

#include <bit>
#include <cstdint>
#include <random>

#include "common/bytes.h"
#include "common/os/clock.h"

namespace safius::sim {

// The source of every choice in a run, the parties' keys included.
class Dice {
 public:
  void seed(uint64_t seed) { engine_.seed(seed); }

  uint64_t below(uint64_t bound) { return engine_() % bound; }
  uint64_t between(uint64_t least, uint64_t most) { return least + below(most - least + 1); }
  // Never, for 0.
  bool one_in(uint64_t odds) { return odds != 0 && below(odds) == 0; }
  // From 1 to `most`, with every order of magnitude as likely as any other.
  uint64_t spread(uint64_t most) {
    return 1 + below(std::max<uint64_t>(1, most >> below(std::bit_width(most))));
  }
  Duration up_to(Duration most) { return Duration(below(most.count() + 1)); }
  // The same from a microsecond on.
  Duration spread(Duration most) {
    return std::chrono::microseconds(spread(1 + most / std::chrono::microseconds(1)));
  }

  template <typename Items>
  auto& among(Items& items) {
    return *std::next(std::begin(items), below(std::size(items)));
  }
  template <typename T>
  T among(std::initializer_list<T> items) {
    return items.begin()[below(items.size())];
  }

  void fill(MutableBytes out) {
    for (uint8_t& byte : out) byte = static_cast<uint8_t>(engine_());
  }

 private:
  std::mt19937_64 engine_;
};

inline Dice dice;

}  // namespace safius::sim
