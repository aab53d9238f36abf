#pragma once

// Declared first with the attribute, so that ignoring a result is a warning.
namespace tl {
template <class T, class E>
class [[nodiscard]] expected;
}

#include <fmt/core.h>
#include <tl/expected.hpp>

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

namespace safius {

// Why an operation failed. The numbers travel in error frames, so they never change. Only the
// front ends turn them into errno values and exit statuses.
enum class Errc : uint8_t {
  kInvalid = 1,   // a bad argument, option or message
  kNotFound = 2,  // absent, and allowed to be
  kExists = 3,
  kDenied = 4,   // the key or the user lacks the right
  kCorrupt = 5,  // bytes that should exist are missing, altered or malformed
  kIo = 6,       // the operating system failed
  kNoSpace = 7,
  kQuota = 8,
  kUnavailable = 9,   // no connection or no answer; trying again may work
  kBusy = 10,         // somebody else holds it
  kStale = 11,        // it existed, and is gone or superseded
  kFenced = 12,       // the caller lost its locks or its place to someone else
  kInterrupted = 13,  // the caller gave up waiting
  kLimit = 14,        // past a limit of limits.h
  kUnsupported = 15,  // an unknown version, flag or method
  kRolledBack = 16,   // a server has forgotten something that it acknowledged
  kReadOnly = 17,
  // Filesystem semantics.
  kNotDirectory = 32,
  kIsDirectory = 33,
  kNotEmpty = 34,
  kNameTooLong = 35,
  kCrossDevice = 36,
  kFileTooBig = 37,
  kNoAttribute = 38,
  kWouldBlock = 39,
  kDeadlock = 40,
  kTooManyLinks = 41,
  kNotPermitted = 42,
  kPastEnd = 43,
};

// `message` names the cause and, where there is one, the next step. Text from users and peers
// enters it only through quote().
struct Error {
  Errc code;
  std::string message;
};

template <typename T>
using Result = tl::expected<T, Error>;
using Status = Result<void>;
using Failure = tl::unexpected<Error>;

[[gnu::cold]] Failure vfail(Errc code, fmt::string_view format, fmt::format_args args);

template <typename... Args>
[[nodiscard]] Failure fail(Errc code, fmt::format_string<Args...> format, Args&&... args) {
  return vfail(code, format, fmt::make_format_args(args...));
}

// The same error with "`context`: " before its message.
[[nodiscard]] Failure fail(const Error& cause, std::string_view context);

// "`context`: strerror", with the code that fits `error_number`.
[[nodiscard]] Failure fail_errno(int error_number, std::string_view context);

[[noreturn]] void invariant_broken(const char* condition, const char* file, int line);

}  // namespace safius

// Returns the error of a Result or Status from the enclosing function.
#define TRY(...)                                                                          \
  do {                                                                                    \
    if (auto&& tried_ = (__VA_ARGS__); !tried_) return ::safius::Failure(tried_.error()); \
  } while (false)

#define SAFIUS_JOIN_(a, b) a##b
#define SAFIUS_JOIN(a, b) SAFIUS_JOIN_(a, b)
#define SAFIUS_ASSIGN_(result, target, ...)                         \
  auto result = (__VA_ARGS__);                                      \
  if (!result) return ::safius::Failure(std::move(result.error())); \
  target = std::move(*result)

// ASSIGN(auto file, disk.open(...)); declares or sets `target`, or returns the error.
#define ASSIGN(target, ...) SAFIUS_ASSIGN_(SAFIUS_JOIN(result_, __COUNTER__), target, __VA_ARGS__)

// For our own invariants, in every build type. Foreign bytes give an Error instead.
#define INVARIANT(...) \
  ((__VA_ARGS__) ? void() : ::safius::invariant_broken(#__VA_ARGS__, __FILE__, __LINE__))
