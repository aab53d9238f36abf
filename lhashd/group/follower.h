#pragma once

#include <memory>
#include <optional>

#include "lhashd/group/board.h"
#include "lhashd/group/replica.h"

namespace safius::lhashd {

// Keeps a member's replica up with the log, and knows when the member may take over. Not
// thread-safe.
class Follower {
 public:
  struct Standing {
    Board::View view;
    bool is_current = false;  // the replica has all of the log
    bool is_vacant = false;   // the leader has resigned, or its time is over
  };

  Follower(const Env& env, const Config& config, const GroupSettings& settings,
           const LogFormat& format, Board& board)
      : env_(env), config_(config), settings_(settings), format_(format), board_(board) {}

  // Fails for a state that no copy from the leader may replace.
  Status open();
  // Takes a few entries, or copies the leader's state if only that will do.
  Result<Standing> step();

  // Only while the last step found it current.
  Replica& replica() { return *replica_; }
  // The next step opens it again.
  void close() { replica_.reset(); }
  // The next step copies the leader's state, and keeps this one beside it.
  void distrust(const Error& damage);

 private:
  struct Lack {
    Error cause;
    bool keeps_old = false;
  };

  bool is_vacant(const Board::View& view);
  Status check_place(const Place& head);
  Status take_entries();
  Status copy_from_leader(const Standing& standing);
  Status report();

  const Env& env_;
  const Config& config_;
  const GroupSettings& settings_;
  const LogFormat& format_;
  Board& board_;

  std::unique_ptr<Replica> replica_;
  std::optional<Lack> lack_;  // why the state must be copied
  uint64_t beat_revision_ = 0;
  Instant beat_seen_;
  Place durable_;
  Instant next_report_;
};

}  // namespace safius::lhashd
