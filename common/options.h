#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/ids.h"
#include "common/os/network.h"
#include "common/result.h"

namespace safius {

// Exit statuses of every program.
inline constexpr int kExitSuccess = 0;
inline constexpr int kExitFailure = 1;
inline constexpr int kExitUsage = 2;
inline constexpr int kExitDamage = 3;

// Binds the options of a command line, and the `key = value` lines of a configuration file, to
// variables, which must outlive the parse calls. A variable's value beforehand is its default.
// `name` is "long" or "long,s". Errors are kInvalid and name the option, or the file and the line.
class Options {
 public:
  Options();
  ~Options();

  void flag(std::string_view name, bool* value, std::string_view help);
  void text(std::string_view name, std::string* value, std::string_view help);
  void texts(std::string_view name, std::vector<std::string>* values, std::string_view help);
  void number(std::string_view name, uint64_t* value, std::string_view help);
  void size(std::string_view name, uint64_t* bytes, std::string_view help);
  void duration(std::string_view name, std::chrono::nanoseconds* value, std::string_view help);
  // In hexadecimal; fills exactly `bytes`.
  void hex(std::string_view name, MutableBytes bytes, std::string_view help);
  // Paths come out absolute. In a file, a relative one starts from that file's directory.
  void path(std::string_view name, std::string* value, std::string_view help);
  void endpoints(std::string_view name, std::vector<Endpoint>* values, std::string_view help);
  // For a value with rules of its own.
  void custom(std::string_view name, std::function<Status(std::string_view)> set,
              std::string_view help);

  // Returns the words that are not options.
  Result<std::vector<std::string>> parse_arguments(std::span<const std::string> arguments);
  // Sets what parse_arguments() did not. `contents` came from `path`.
  Status parse_file(const std::string& path, std::string_view contents);
  // For reading a few settings from another program's file.
  void skip_unknown_settings();

  // kInvalid, saying what to add, unless some source gave each of `names`.
  Status require(std::initializer_list<std::string_view> names) const;
  bool given(std::string_view name) const;
  std::string help() const;

 private:
  struct Impl;
  std::unique_ptr<Impl> impl_;
};

Result<uint64_t> parse_number(std::string_view text);
Result<bool> parse_boolean(std::string_view text);

// `value` as a configuration file must spell it, in quotes if need be. It holds no line break.
std::string spell_setting(std::string_view value);

}  // namespace safius
