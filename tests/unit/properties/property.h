#pragma once

#include <cstdint>
#include <functional>
#include <stdexcept>
#include <string>
#include <vector>

// RapidCheck's templates are slow to compile, so every property takes the same kind of input.
namespace safius::testing {

// Four evenly spread numbers, to which a property gives their meaning. They shrink towards zero.
struct Move {
  uint16_t action = 0;
  uint16_t place = 0;
  uint16_t amount = 0;
  uint16_t detail = 0;
};
using Moves = std::vector<Move>;

// Fails the test, with the shortest list that it can find, if `property` throws for any list of up
// to `most_moves`. RC_PARAMS changes the seed, which is otherwise 1, and max_success there scales
// `trials` from 100.
void for_all_moves(int trials, int most_moves, const std::function<void(const Moves&)>& property);

}  // namespace safius::testing

#define DEMAND(...)       \
  ((__VA_ARGS__) ? void() \
                 : throw std::logic_error("line " + std::to_string(__LINE__) + ": " #__VA_ARGS__))
