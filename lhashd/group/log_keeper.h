#pragma once

#include <atomic>
#include <map>
#include <mutex>

#include "common/wire/group.pb.h"
#include "lhashd/group/group_journal.h"

namespace safius::lhashd {

// Keeps etcd small. The leader makes its replica durable at intervals, as the followers do, and
// drops the entries that all of them have. Thread-safe.
class LogKeeper {
 public:
  explicit LogKeeper(const GroupJournal::Parts& parts);

  // Once the leader has shown that it can serve.
  void start();
  group::LeaderReply describe();

 private:
  struct Known {
    Board::Follower last;
    Instant heard;
  };

  Status trim();
  Result<Place> weigh_followers(const Board::Followers& followers, const Place& own);

  const GroupJournal::Parts parts_;
  std::atomic<bool> is_started_ = false;
  Place synced_;
  uint64_t rounds_ = 0;
  uint64_t history_end_ = 0;  // the revision before which the next compaction drops all

  std::mutex mutex_;
  std::map<std::string, Known> followers_;
  uint64_t log_bytes_ = 0;
  Periodic schedule_;
};

}  // namespace safius::lhashd
