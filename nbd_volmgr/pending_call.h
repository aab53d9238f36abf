#pragma once

#include <functional>
#include <memory>

#include "common/wire/rpc_client.h"

namespace safius {

// A call that has been sent. Waiting for it needs nothing of its connection, which may be replaced
// meanwhile.
class PendingCall {
 public:
  // `on_frame` sees the answer on the connection's thread, so in order with all other frames, even
  // if nobody waits any more.
  static PendingCall start(Clock& clock, RpcClient& connection, uint16_t method,
                           const Message& header, Payload payload = {},
                           std::function<void(const Frame&)> on_frame = {});

  // Once. Gives the kReply or kError frame; or kUnavailable if the connection broke or `is_late`
  // came true; or kInterrupted.
  Result<Frame> await(const std::function<bool()>& is_late = {}) const;

 private:
  struct Answer;
  PendingCall(Clock& clock, std::shared_ptr<Answer> answer)
      : clock_(clock), answer_(std::move(answer)) {}

  Clock& clock_;
  std::shared_ptr<Answer> answer_;
};

}  // namespace safius
