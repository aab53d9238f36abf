#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <map>
#include <string>
#include <string_view>

#include "common/result.h"

// What a run has to say. Each run is a process of its own, so it starts from the same state, and
// what its crashed parties leave in memory does not matter.
namespace safius::sim {

using Tallies = std::map<std::string, uint64_t, std::less<>>;

// Counts an event. A parent adds up those of its children.
void tally(std::string_view event, uint64_t count = 1);
const Tallies& tallies();

inline bool is_tracing = false;
void print_trace(std::string_view line);
template <typename... Args>
void trace(fmt::format_string<Args...> format, Args&&... args) {
  if (is_tracing) print_trace(fmt::format(format, std::forward<Args>(args)...));
}
// Counts it and traces it.
void note(std::string_view event);

// These two end the run.
[[noreturn]] void pass();
[[noreturn]] void fail_run(std::string_view promise, std::string_view how);
template <typename... Args>
[[noreturn]] void broken(std::string_view promise, fmt::format_string<Args...> format,
                         Args&&... args) {
  fail_run(promise, fmt::format(format, std::forward<Args>(args)...));
}

// For what must work, since no fault is at play.
template <typename T>
T works(std::string_view what, Result<T> result) {
  if (!result) broken("progress", "{}: {}", what, result.error().message);
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

// Returns true in a copy of this process, which must end with pass() or broken(). The parent first
// waits until fewer than `most` of its copies run.
bool fork_run(const std::string& name, size_t most);
void await_runs();

}  // namespace safius::sim
