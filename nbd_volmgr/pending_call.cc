#include "nbd_volmgr/pending_call.h"

#include <optional>
#include <utility>

#include "common/os/interrupt.h"

namespace safius {

struct PendingCall::Answer {
  std::mutex mutex;
  std::condition_variable arrived;
  std::optional<Result<Frame>> frame;
};

PendingCall PendingCall::start(Clock& clock, RpcClient& connection, uint16_t method,
                               const Message& header, Payload payload,
                               std::function<void(const Frame&)> on_frame) {
  auto answer = std::make_shared<Answer>();
  const auto on_reply = [answer, on_frame = std::move(on_frame)](Result<Frame> frame) {
    if (!frame) {
      frame = fail(Errc::kUnavailable, "{}", frame.error().message);
    } else if (on_frame) {
      on_frame(*frame);
    }
    {
      const std::lock_guard lock(answer->mutex);
      answer->frame = std::move(frame);
    }
    answer->arrived.notify_one();
  };
  if (!connection.start(method, header, std::move(payload), on_reply)) {
    answer->frame = fail(Errc::kUnavailable, "the connection broke");
  }
  return {clock, std::move(answer)};
}

Result<Frame> PendingCall::await(const std::function<bool()>& is_late) const {
  std::unique_lock lock(answer_->mutex);
  TRY(wait_for(clock_, answer_->arrived, lock,
               [&] { return answer_->frame || (is_late && is_late()); }));
  if (!answer_->frame) return fail(Errc::kUnavailable, "no answer came in time");
  return std::move(*answer_->frame);
}

}  // namespace safius
