#pragma once

#include <fuse_lowlevel.h>

#include <cstdint>
#include <future>
#include <list>
#include <map>
#include <mutex>
#include <optional>
#include <string>

#include "common/os/clock.h"

// For bringing the kernel up to date with another mount's renames. Both classes are thread-safe.
namespace safius::fs {

// Has the kernel forget directory entries. That takes the directory's lock in the kernel, which the
// caller's own system call may hold, so it runs on another thread.
class EntryDropper {
 public:
  // Returns when it is done, or after a moment if it is held up.
  void drop(fuse_session* session, fuse_ino_t directory, const std::string& name);
  // Waits for those that were held up.
  void finish();

 private:
  std::mutex mutex_;
  std::list<std::future<void>> held_up_;
};

// Whether `thread`, which waits for our reply, is in a rename call. Empty if we may not look.
std::optional<bool> is_renaming(uint32_t thread);

// The kernel starts a rename again after one ESTALE, and reports a second.
class RetryBudget {
 public:
  // False if `thread` may be in such a second try.
  bool may_ask(uint32_t thread, Instant now);
  // A lookup that finds nothing is the last of its call.
  void call_ended(uint32_t thread);

 private:
  std::mutex mutex_;
  std::map<uint32_t, Instant> asked_;
};

}  // namespace safius::fs
