#pragma once

#include <cstdint>
#include <initializer_list>
#include <string>

namespace safius::fs {

// The system call in which a thread waits for our reply, as /proc tells it. The kernel sends the
// same request for calls that need different answers. If we may not look, the call is of no kind,
// and equals any other such call.
class SystemCall {
 public:
  explicit SystemCall(uint32_t thread);

  bool is_rename() const;
  bool is_read() const;

  // Also compares the arguments and the place that it was made from.
  friend bool operator==(const SystemCall&, const SystemCall&) = default;

 private:
  bool is_one_of(std::initializer_list<int> numbers) const;

  std::string line_;
};

}  // namespace safius::fs
