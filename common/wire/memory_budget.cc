#include "common/wire/memory_budget.h"

#include <algorithm>
#include <optional>

namespace safius {
namespace {

constexpr Duration kBudgetPoll = std::chrono::milliseconds(250);

bool is_within_own(const MemoryBudget::Account& account, size_t bytes) {
  return account.held_bytes + bytes <= MemoryBudget::kOwnBytes;
}

}  // namespace

struct MemoryBudget::Waiter {
  Account& account;
  const size_t bytes;
  std::condition_variable served;
  std::optional<Claim> claim;
};

bool MemoryBudget::fits(const Account& account, size_t bytes) {
  return held_bytes_ + bytes + users_[account.user].held_bytes <= kTotalBytes;
}

MemoryBudget::Claim MemoryBudget::hold(Account& account, size_t bytes) {
  User& user = users_[account.user];
  account.held_bytes += bytes;
  user.held_bytes += bytes;
  held_bytes_ += bytes;
  return {this, user.holdings.insert(user.holdings.end(), {&account, bytes, clock_.now()})};
}

MemoryBudget::Claim MemoryBudget::charge(Account& account, size_t bytes) {
  const std::lock_guard lock(mutex_);
  return hold(account, bytes);
}

Result<MemoryBudget::Claim> MemoryBudget::take(Account& account, size_t bytes,
                                               const std::function<bool()>& gave_up) {
  std::unique_lock lock(mutex_);
  if (is_within_own(account, bytes) || (!queues_.contains(account.user) && fits(account, bytes))) {
    return hold(account, bytes);
  }
  Waiter waiter{account, bytes};
  queues_[account.user].push_back(&waiter);
  while (!waiter.claim) {
    if (gave_up()) {
      dequeue(waiter);
      serve_waiters();
      return fail(Errc::kUnavailable, "the connection has ended");
    }
    if (queues_.at(account.user).front() == &waiter) make_room_for(account.user);
    clock_.wait_until(waiter.served, lock, clock_.now() + kBudgetPoll);
  }
  return std::move(*waiter.claim);
}

void MemoryBudget::give_back(Holdings::iterator holding) {
  const std::lock_guard lock(mutex_);
  Account& account = *holding->account;
  User& user = users_.at(account.user);
  account.held_bytes -= holding->bytes;
  user.held_bytes -= holding->bytes;
  held_bytes_ -= holding->bytes;
  user.holdings.erase(holding);
  if (const auto queue = queues_.find(account.user); queue != queues_.end()) {
    const auto own = std::find_if(queue->second.begin(), queue->second.end(),
                                  [&](const Waiter* each) { return &each->account == &account; });
    if (own != queue->second.end() && is_within_own(account, (*own)->bytes)) serve(**own);
  }
  serve_waiters();
}

// The user who holds least goes first.
void MemoryBudget::serve_waiters() {
  while (true) {
    Waiter* next = nullptr;
    for (const auto& [user, queue] : queues_) {
      Waiter& first = *queue.front();
      if (!fits(first.account, first.bytes)) continue;
      if (next == nullptr || users_[user].held_bytes < users_[next->account.user].held_bytes) {
        next = &first;
      }
    }
    if (next == nullptr) return;
    serve(*next);
  }
}

void MemoryBudget::serve(Waiter& waiter) {
  dequeue(waiter);
  waiter.claim.emplace(hold(waiter.account, waiter.bytes));
  waiter.served.notify_one();
}

void MemoryBudget::dequeue(Waiter& waiter) {
  std::list<Waiter*>& queue = queues_.at(waiter.account.user);
  queue.remove(&waiter);
  if (queue.empty()) queues_.erase(waiter.account.user);
}

void MemoryBudget::make_room_for(UserId user) {
  const User& own = users_[user];
  const auto heaviest = std::max_element(
      users_.begin(), users_.end(),
      [](const auto& a, const auto& b) { return a.second.held_bytes < b.second.held_bytes; });
  if (!cut_off_oldest(heaviest->second)) cut_off_oldest(own);
}

bool MemoryBudget::cut_off_oldest(const User& user) {
  const Instant overdue = clock_.now() - kPatience;
  for (const Holding& holding : user.holdings) {
    if (holding.since > overdue) break;
    Account& account = *holding.account;
    if (is_within_own(account, 0) || account.is_cut_off.exchange(true)) continue;
    account.cut_off();
    return true;
  }
  return false;
}

}  // namespace safius
