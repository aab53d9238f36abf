#include "nbd_volmgr/blocks/disputer.h"

#include "common/log.h"
#include "common/text.h"
#include "common/wire/court.pb.h"
#include "nbd_volmgr/backoff.h"
#include "nbd_volmgr/people/lhash_line.h"

namespace safius {
namespace {

constexpr size_t kMostDisputes = 64;
constexpr Duration kRepeatPause = std::chrono::seconds(10);
constexpr Duration kClosingTime = std::chrono::seconds(10);

}  // namespace

Disputer::~Disputer() {
  std::unique_lock lock(mutex_);
  is_closing_ = true;
  const Instant deadline = env_.clock.now() + kClosingTime;
  (void)wait_for(env_.clock, changed_, lock,
                 [&] { return waiting_.empty() || env_.clock.now() >= deadline; });
}

void Disputer::dispute_block(const Address& block) {
  const Instant now = env_.clock.now();
  const std::lock_guard lock(mutex_);
  std::erase_if(repeat_at_, [&](const auto& sent) { return sent.second <= now; });
  if (repeat_at_.size() >= kMostDisputes || !repeat_at_.emplace(block, kNever).second) return;
  waiting_.push_back(block);
  if (worker_.threads() == 0) worker_.start([this] { run(); });
  changed_.notify_all();
}

void Disputer::run() {
  Backoff backoff(env_.clock);
  std::unique_lock lock(mutex_);
  while (!worker_.stopping()) {
    if (waiting_.empty()) {
      env_.clock.wait_until(changed_, lock, kNever);
      continue;
    }
    const Address block = waiting_.front();
    const bool is_last_try = is_closing_;
    lock.unlock();
    const Status sent = send(block);
    const bool tries_again = !sent && sent.error().code == Errc::kUnavailable && !is_last_try;
    if (tries_again && !backoff.pause()) return;
    lock.lock();
    if (tries_again) continue;
    if (!sent) log::info("a dispute could not be opened: {}", sent.error().message);
    backoff.reset();
    waiting_.pop_front();
    repeat_at_[block] = env_.clock.now() + kRepeatPause;
    changed_.notify_all();
  }
}

// On a connection of its own, since the mount may be fenced off or retired by now.
Status Disputer::send(const Address& block) {
  ASSIGN(const auto lhashd, connect_to_lhashd(env_, profile_.credentials, profile_.lhashd));
  court::DisputeCall call;
  if (block != Address{}) call.set_address(block.str());
  court::DisputeReply reply;
  TRY(lhashd->call(court::DISPUTE, call, reply));
  if (reply.outcome() == court::DisputeReply::FAULT) {
    log::info("a dispute ended in finding {}: {}", reply.finding().number(),
              printable(reply.finding().explanation()));
  }
  return {};
}

}  // namespace safius
