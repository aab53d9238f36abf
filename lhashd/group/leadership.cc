#include "lhashd/group/leadership.h"

#include "common/log.h"

namespace safius::lhashd {
namespace {

constexpr int kBeatsInTakeoverTime = 8;
constexpr Duration kPauseAfterFailedBeat = std::chrono::milliseconds(50);

}  // namespace

// The margin covers clocks that run at different rates.
Leadership::Leadership(Clock& clock, Board& board, Duration takeover_time, Term term, Instant asked)
    : clock_(clock),
      board_(board),
      term_(term),
      safe_time_(takeover_time - takeover_time / 16),
      safe_until_(asked + safe_time_) {
  beats_.emplace(clock, "telling etcd that this member leads", takeover_time / kBeatsInTakeoverTime,
                 [this] { return beat(); });
}

Leadership::~Leadership() {
  end({Errc::kUnavailable, "it is stopping"});
  beats_.reset();
  if (const Status resigned = board_.resign(term_); !resigned) {
    log::debug("cannot resign: {}", resigned.error().message);
  }
}

Status Leadership::beat() {
  Status last;
  while (check()) {
    const Instant asked = clock_.now();
    const Result<bool> is_leader = board_.beat(term_);
    if (!is_leader) {
      last = Failure(is_leader.error());
      clock_.sleep_for(kPauseAfterFailedBeat);
      continue;
    }
    if (*is_leader) {
      safe_until_ = asked + safe_time_;
    } else {
      end({Errc::kUnavailable, "another member has taken over"});
    }
    return {};
  }
  return last;
}

Status Leadership::check() {
  if (!has_ended_ && clock_.now() < safe_until_.load()) return {};
  end({Errc::kUnavailable, "it has not reached etcd in time"});
  const std::lock_guard lock(mutex_);
  return fail(Errc::kUnavailable, "this lhashd no longer leads its group: {}", cause_->message);
}

void Leadership::end(const Error& cause) {
  const std::lock_guard lock(mutex_);
  if (!cause_) cause_ = cause;
  has_ended_ = true;
}

}  // namespace safius::lhashd
