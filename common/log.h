#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

#include "common/result.h"

// The process's log. Thread-safe. A message is always one line: control characters are escaped.
namespace safius::log {

enum class Level : uint8_t { kDebug, kInfo, kWarning, kError };

Result<Level> parse_level(std::string_view name);
void set_level(Level least);  // kInfo at first

// Lines go to standard error until one of these replaces the destination.
Status to_file(const std::string& path);  // rotated, so it stays bounded
// Calls to `sink` never overlap, and it must not log. An empty one restores standard error.
void to_callback(std::function<void(Level, std::string_view)> sink);

void vwrite(Level level, fmt::string_view format, fmt::format_args args);

template <typename... Args>
void debug(fmt::format_string<Args...> format, Args&&... args) {
  vwrite(Level::kDebug, format, fmt::make_format_args(args...));
}
template <typename... Args>
void info(fmt::format_string<Args...> format, Args&&... args) {
  vwrite(Level::kInfo, format, fmt::make_format_args(args...));
}
template <typename... Args>
void warning(fmt::format_string<Args...> format, Args&&... args) {
  vwrite(Level::kWarning, format, fmt::make_format_args(args...));
}
template <typename... Args>
void error(fmt::format_string<Args...> format, Args&&... args) {
  vwrite(Level::kError, format, fmt::make_format_args(args...));
}

}  // namespace safius::log
