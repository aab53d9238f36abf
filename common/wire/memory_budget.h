#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <list>
#include <map>
#include <mutex>
#include <utility>

#include "common/ids.h"
#include "common/limits.h"
#include "common/os/clock.h"
#include "common/result.h"

namespace safius {

// The memory that a server spends on frames, shared out among users. A user gets more only while it
// holds no more than would remain, so one user takes half at most, and each further one leaves
// some. Thread-safe, and calls nothing but Account::cut_off. It must outlive every Claim.
class MemoryBudget {
 public:
  static constexpr size_t kTotalBytes = 256 * kMiB;
  // A connection never waits for this much.
  static constexpr size_t kOwnBytes = 64 * kKiB;
  // How long a connection may keep memory that another waits for.
  static constexpr Duration kPatience = std::chrono::seconds(10);

  // One connection's. It must outlive its claims.
  struct Account {
    const UserId user;
    const std::function<void()> cut_off;  // must neither wait nor end a claim
    std::atomic<bool> is_cut_off = false;
    size_t held_bytes = 0;  // the budget's mutex guards it
  };

 private:
  struct Holding {
    Account* account;
    size_t bytes;
    Instant since;
  };
  using Holdings = std::list<Holding>;  // oldest first

 public:
  // Gives its bytes back when it ends.
  class Claim {
   public:
    Claim() = default;
    Claim(Claim&& other) noexcept { *this = std::move(other); }
    Claim& operator=(Claim&& other) noexcept {
      std::swap(budget_, other.budget_);
      std::swap(holding_, other.holding_);
      return *this;
    }
    ~Claim() {
      if (budget_ != nullptr) budget_->give_back(holding_);
    }

   private:
    friend class MemoryBudget;
    Claim(MemoryBudget* budget, Holdings::iterator holding) : budget_(budget), holding_(holding) {}

    MemoryBudget* budget_ = nullptr;
    Holdings::iterator holding_;
  };

  explicit MemoryBudget(Clock& clock) : clock_(clock) {}

  // Waits behind the user's earlier calls, and cuts off whoever outlasts kPatience meanwhile. Fails
  // with kUnavailable once `gave_up`, which must take no lock, returns true.
  Result<Claim> take(Account& account, size_t bytes, const std::function<bool()>& gave_up);
  // For memory that is in use already. Never waits, and may overdraw the budget.
  Claim charge(Account& account, size_t bytes);

 private:
  struct User {
    size_t held_bytes = 0;
    Holdings holdings;
  };
  struct Waiter;

  bool fits(const Account& account, size_t bytes);
  Claim hold(Account& account, size_t bytes);
  void give_back(Holdings::iterator holding);
  void serve_waiters();
  void serve(Waiter& waiter);
  void dequeue(Waiter& waiter);
  void make_room_for(UserId user);
  bool cut_off_oldest(const User& user);

  Clock& clock_;
  std::mutex mutex_;
  size_t held_bytes_ = 0;
  std::map<UserId, User> users_;
  std::map<UserId, std::list<Waiter*>> queues_;  // none is empty
};

}  // namespace safius
