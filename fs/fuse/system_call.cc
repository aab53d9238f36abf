#include "fs/fuse/system_call.h"

#include <sys/syscall.h>

#include <algorithm>
#include <fstream>

#include "common/os/clock.h"

namespace safius::fs {

SystemCall::SystemCall(uint32_t thread) {
  constexpr int kTries = 25'000;
  const std::string path = "/proc/" + std::to_string(thread) + "/syscall";
  for (int i = 0; i < kTries && std::getline(std::ifstream(path), line_); ++i) {
    // It reads "running" until the thread has gone to sleep.
    if (line_ != "running") return;
    system_clock().sleep_for(std::chrono::microseconds(200));
  }
  line_.clear();
}

bool SystemCall::is_one_of(std::initializer_list<int> numbers) const {
  return std::any_of(numbers.begin(), numbers.end(), [this](int number) {
    return line_.starts_with(std::to_string(number) + ' ');
  });
}

bool SystemCall::is_rename() const {
#ifdef SYS_rename
  if (is_one_of({SYS_rename})) return true;
#endif
#ifdef SYS_renameat
  if (is_one_of({SYS_renameat})) return true;
#endif
  return is_one_of({SYS_renameat2});
}

bool SystemCall::is_read() const {
  return is_one_of({SYS_read, SYS_pread64, SYS_readv, SYS_preadv, SYS_preadv2, SYS_io_submit});
}

}  // namespace safius::fs
