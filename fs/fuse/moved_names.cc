#include "fs/fuse/moved_names.h"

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
