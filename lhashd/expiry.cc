#include "lhashd/expiry.h"

#include <algorithm>

#include "common/log.h"
#include "lhashd/amendment.h"

namespace safius::lhashd {
namespace {

// The wall clock can be set, and a new delegation can be the first to expire.
constexpr Duration kLongestSleep = std::chrono::seconds(1);

Status end_expired_delegations(Core& core) {
  const uint64_t now = now_seconds(core.env.clock);
  if (now < core.next_expiry_seconds) return {};
  uint64_t next = UINT64_MAX;
  std::vector<PublicKey> expired;
  const std::string table = key_of(Table::kExpiries);
  TRY(core.journal.scan(table, table, [&](std::string_view key, std::string_view) {
    const auto seconds = ByteReader(key.substr(table.size())).get<uint64_t>();
    if (seconds > now) {
      next = seconds;
      return false;
    }
    expired.push_back(last_part_of<PublicKey>(key));
    return true;
  }));
  Amendment change(core);
  for (const PublicKey& key : expired) TRY(change.end_key(key, KeyState::kExpired));
  TRY(change.apply());
  for (const PublicKey& key : expired) log::info("the delegate key {} has expired", key.hex());
  core.next_expiry_seconds = next;
  return {};
}

}  // namespace

Result<std::unique_lock<std::mutex>> begin_amending(Core& core) {
  std::unique_lock lock(core.amendment_mutex);
  TRY(core.journal.writable());
  TRY(end_expired_delegations(core));
  return lock;
}

ExpiryTimer::ExpiryTimer(Core& core) : core_(core) {
  tick();
  thread_ = std::thread([this] { run(); });
}

ExpiryTimer::~ExpiryTimer() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
    stop_.notify_all();
  }
  thread_.join();
}

Duration ExpiryTimer::tick() {
  const uint64_t now = now_seconds(core_.env.clock);
  if (now >= core_.next_expiry_seconds) {
    const auto ended = begin_amending(core_);
    const std::string failure = ended ? "" : ended.error().message;
    if (std::exchange(last_failure_, failure) != failure && !ended) {
      log::error("expired delegations cannot be ended yet: {}", failure);
    }
  }
  if (core_.next_expiry_seconds != now + 1) return kLongestSleep;
  return std::clamp(time_until(core_.env.clock, now + 1), Duration(), kLongestSleep);
}

void ExpiryTimer::run() {
  std::unique_lock lock(mutex_);
  while (!stopping_) {
    lock.unlock();
    const Duration pause = tick();
    lock.lock();
    if (!stopping_) core_.env.clock.wait_until(stop_, lock, core_.env.clock.now() + pause);
  }
}

}  // namespace safius::lhashd
