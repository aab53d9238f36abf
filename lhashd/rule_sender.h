#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <map>
#include <mutex>
#include <thread>

#include "common/wire/channel.h"
#include "common/wire/secure.h"
#include "lhashd/evidence.h"
#include "lhashd/rule_book.h"

namespace safius::lhashd {

// Sends the RuleBook's changes to storaged in order, and keeps their receipts. It has a thread of
// its own, which is connected only while there is something to send. Thread-safe.
class RuleSender {
 public:
  // Runs under the sender's lock, so it must not wait or call the sender.
  using Waiter = std::function<void(const Status&)>;

  RuleSender(const Env& env, const Credentials& self, Peer storaged, Journal& journal,
             RuleBook& rules, Evidence& evidence);
  // Drops the waiters.
  ~RuleSender();
  Status start();

  // The RuleBook has a new change.
  void wake();
  // Runs `waiter` once storaged has granted the change, or has refused or been found rolled back
  // after this call. It goes on waiting while storaged is unreachable.
  Status when_granted(uint64_t incarnation, Waiter waiter);
  uint64_t granted() const { return granted_; }

 private:
  struct Waiting {
    uint64_t first_attempt = 0;  // whose failure concerns it
    Waiter waiter;
  };

  void run();
  void report_failure(const Error& error, uint64_t attempt);
  Status send_pending();
  Status check_head(Channel& channel);
  Status send_change(Channel& channel, uint64_t incarnation);
  Instant deadline() const;

  const Env env_;
  const Credentials& self_;
  const Peer storaged_;
  Journal& journal_;
  RuleBook& rules_;
  Evidence& evidence_;

  std::mutex mutex_;
  std::condition_variable work_;
  std::multimap<uint64_t, Waiting> waiting_;
  uint64_t attempts_ = 0;
  std::string last_failure_;
  std::atomic<uint64_t> granted_ = 0;
  std::atomic<bool> stopping_ = false;
  std::thread thread_;
};

}  // namespace safius::lhashd
