#include "common/wire/dispatcher.h"

#include <algorithm>

#include "common/os/interrupt.h"
#include "common/os/thread.h"

namespace safius {
namespace {

// Two bytes of a header can parse into a whole message.
constexpr size_t kHeaderGrowth = 32;

}  // namespace

class Dispatcher::HandlerTurn final : public Turn {
 public:
  explicit HandlerTurn(Dispatcher& dispatcher) : dispatcher_(dispatcher) {}

  void release() override {
    if (!std::exchange(released_, true)) dispatcher_.pass_turn();
  }
  bool released() const { return released_; }

 private:
  Dispatcher& dispatcher_;
  bool released_ = false;
};

Dispatcher::Dispatcher(Clock& clock, Channel& channel, ServerLink& link, ServerSession& session,
                       RefusalLog& refusals, size_t max_parallel_calls)
    : clock_(clock),
      channel_(channel),
      link_(link),
      session_(session),
      refusals_(refusals),
      max_parallel_calls_(std::max<size_t>(max_parallel_calls, 1)) {}

void Dispatcher::run() {
  work();
  // Nobody gets the turn after the end, so no helper is added.
  for (std::thread& helper : helpers_) helper.join();
}

void Dispatcher::work() {
  while (take_turn()) {
    if (lead()) continue;
    link_.disconnect();
    session_.on_disconnect();
    const std::lock_guard lock(mutex_);
    ended_ = true;
    turn_free_.notify_all();
  }
}

bool Dispatcher::take_turn() {
  std::unique_lock lock(mutex_);
  turn_free_.wait(lock, [&] { return ended_ || !turn_taken_; });
  turn_taken_ = true;
  return !ended_;
}

bool Dispatcher::lead() {
  while (true) {
    MemoryBudget::Claim frame_memory;
    const Result<Frame> frame = next_frame(frame_memory);
    if (!frame || !await_free_slot()) return false;
    const size_t reply_bytes = session_.reply_bytes(*frame);
    const auto reply_memory = reply_bytes > 0 ? link_.reserve(reply_bytes) : MemoryBudget::Claim();
    if (!reply_memory) return false;
    HandlerTurn turn(*this);
    if (const Status handled = session_.handle(*frame, turn); !handled) {
      if (frame->kind == FrameKind::kCall) {
        link_.post_error(frame->method, frame->id, handled.error());
      } else {
        refuse({}, handled.error());
      }
    }
    if (turn.released()) break;
  }
  const std::lock_guard lock(mutex_);
  --released_handlers_;
  slot_free_.notify_one();
  return true;
}

Result<Frame> Dispatcher::next_frame(MemoryBudget::Claim& memory) {
  TRY(channel_.await_frame(kNever));
  const Instant deadline = clock_.now() + kFrameTimeout;
  Result<Frame> frame = channel_.receive(deadline, [&](size_t header, size_t payload) -> Status {
    ASSIGN(memory, link_.reserve(header * kHeaderGrowth + payload));
    return {};
  });
  if (frame && frame->kind != FrameKind::kCall && frame->kind != FrameKind::kNotice) {
    frame = fail(Errc::kInvalid, "malformed frame: a client sends only calls and notices");
  }
  if (frame) return frame;
  if (frame.error().code != Errc::kUnavailable) {
    refuse(channel_.refused_call(), frame.error());
  } else if (clock_.now() >= deadline) {
    refuse({}, {Errc::kUnavailable, "a frame was begun but not finished in time"});
  }
  return frame;
}

// There is one thread more than there are slots, so that a hang-up is seen while all are in use.
bool Dispatcher::await_free_slot() {
  std::unique_lock lock(mutex_);
  const Status waited = wait_for(clock_, slot_free_, lock, [&] {
    return released_handlers_ < max_parallel_calls_ || link_.disconnected();
  });
  return waited && !link_.disconnected();
}

void Dispatcher::pass_turn() {
  std::unique_lock lock(mutex_);
  turn_taken_ = false;
  const bool all_threads_busy = ++released_handlers_ > helpers_.size();
  if (all_threads_busy) {
    // If no thread can be had, the turn waits for a handler to return.
    if (auto helper = start_thread([this] { work(); })) helpers_.push_back(std::move(*helper));
  }
  lock.unlock();
  turn_free_.notify_one();
}

void Dispatcher::refuse(Channel::CallName call, const Error& reason) {
  refusals_.write(fmt::format("disconnected {}: {}", link_.name(), reason.message));
  link_.dismiss(call, reason);
}

}  // namespace safius
