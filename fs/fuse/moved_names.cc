#include "fs/fuse/moved_names.h"

#include <sys/syscall.h>

#include <fstream>
#include <thread>
#include <utility>

namespace safius::fs {
namespace {

constexpr Duration kDropPatience = std::chrono::milliseconds(200);
constexpr Duration kSecondTryTime = std::chrono::seconds(2);

}  // namespace

void EntryDropper::drop(fuse_session* session, fuse_ino_t directory, const std::string& name) {
  std::future<void> dropped = std::async(std::launch::async, [=] {
    fuse_lowlevel_notify_inval_entry(session, directory, name.data(), name.size());
  });
  if (dropped.wait_for(kDropPatience) == std::future_status::ready) return;
  const std::lock_guard lock(mutex_);
  held_up_.remove_if([](const std::future<void>& earlier) {
    return earlier.wait_for(Duration()) == std::future_status::ready;
  });
  held_up_.push_back(std::move(dropped));
}

void EntryDropper::finish() {
  const std::lock_guard lock(mutex_);
  held_up_.clear();
}

std::optional<bool> is_renaming(uint32_t thread) {
  // It reads "running" until the thread has gone to sleep.
  for (int tries = 0; tries < 1000; ++tries) {
    std::string call;
    if (!(std::ifstream("/proc/" + std::to_string(thread) + "/syscall") >> call)) break;
    if (call == "running") {
      std::this_thread::sleep_for(std::chrono::microseconds(200));
      continue;
    }
#ifdef SYS_rename
    if (call == std::to_string(SYS_rename)) return true;
#endif
#ifdef SYS_renameat
    if (call == std::to_string(SYS_renameat)) return true;
#endif
    return call == std::to_string(SYS_renameat2);
  }
  return std::nullopt;
}

bool RetryBudget::may_ask(uint32_t thread, Instant now) {
  const std::lock_guard lock(mutex_);
  std::erase_if(asked_, [&](const auto& entry) { return entry.second + kSecondTryTime < now; });
  return asked_.emplace(thread, now).second;
}

void RetryBudget::call_ended(uint32_t thread) {
  const std::lock_guard lock(mutex_);
  asked_.erase(thread);
}

}  // namespace safius::fs
