#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace safius::fs {

// What /proc says about a thread at one moment. A thread that cannot be seen, because it has gone
// or is in another pid namespace, has no groups or capabilities and counts as dying.
class ThreadStatus {
 public:
  explicit ThreadStatus(uint32_t thread);

  bool has_supplementary_group(uint32_t group) const;
  // Within its own user namespace.
  bool has_capability(int capability) const;
  bool is_in_our_user_namespace() const;
  // Whether a signal is pending that will end the process.
  bool has_fatal_signal() const;
  bool is_exiting() const;

 private:
  std::optional<std::string_view> field(std::string_view name) const;
  uint64_t mask(std::string_view name) const;

  std::string directory_;
  std::string text_;
};

// The kernel's number for the namespace of `kind` ("pid") that this process is in, or 0.
uint64_t own_namespace(std::string_view kind);

}  // namespace safius::fs
