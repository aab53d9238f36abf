#pragma once

#include <atomic>
#include <mutex>
#include <optional>

#include "lhashd/group/board.h"
#include "lhashd/periodic.h"

namespace safius::lhashd {

// One member's term as the leader. It beats in etcd, and the others take over only after they have
// seen no beat for the takeover time. So until a little less has passed since it sent its last good
// beat, there is no other leader. Thread-safe.
class Leadership {
 public:
  // `asked` is when the call that began the term was sent.
  Leadership(Clock& clock, Board& board, Duration takeover_time, Term term, Instant asked);
  // Ends the term, and lets another member take over at once.
  ~Leadership();

  Term term() const { return term_; }
  // kUnavailable, for good, once another member may lead.
  Status check();
  void end(const Error& cause);

 private:
  Status beat();

  Clock& clock_;
  Board& board_;
  const Term term_;
  const Duration safe_time_;
  std::atomic<Instant> safe_until_;
  std::atomic<bool> has_ended_ = false;
  std::mutex mutex_;
  std::optional<Error> cause_;
  std::optional<Periodic> beats_;
};

}  // namespace safius::lhashd
