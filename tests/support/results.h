#pragma once

#include <gtest/gtest.h>

#include <stdexcept>
#include <type_traits>
#include <utility>

#include "common/result.h"

namespace safius::testing {

// The value of a result that must be good. A bad one fails the test with its message.
template <typename T>
T must(Result<T> result) {
  if (!result) throw std::runtime_error(result.error().message);
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

// EXPECT_TRUE(fails_with(result, Errc::kDenied, "part of the message"));
template <typename T>
::testing::AssertionResult fails_with(const Result<T>& result, Errc code,
                                      std::string_view words = "") {
  if (result) return ::testing::AssertionFailure() << "it succeeded";
  const Error& error = result.error();
  if (error.code == code && error.message.find(words) != std::string::npos) {
    return ::testing::AssertionSuccess();
  }
  return ::testing::AssertionFailure()
         << "it failed with code " << static_cast<int>(error.code) << ": " << error.message;
}

}  // namespace safius::testing
