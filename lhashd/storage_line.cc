#include "lhashd/storage_line.h"

#include "common/limits.h"
#include "common/os/interrupt.h"
#include "lhashd/core.h"

namespace safius::lhashd {
namespace {

struct AwaitedReply {
  std::mutex mutex;
  std::condition_variable arrived;
  std::optional<Result<Frame>> frame;
};

}  // namespace

Result<Buffer> StorageLine::call(uint16_t method, const Message& header, Message& reply,
                                 std::string_view payload, Duration timeout) {
  const InterruptScope scope([this] { return core_.stopping.load(); });
  TRY(InterruptScope::check());
  const bool was_connected = client_ != nullptr;
  const Instant deadline = core_.env.clock.now() + timeout;
  Result<Frame> frame = exchange(method, header, payload, timeout);
  if (!frame && was_connected && frame.error().code == Errc::kUnavailable &&
      core_.env.clock.now() < deadline) {
    frame = exchange(method, header, payload, timeout);
  }
  TRY(frame);
  if (const Status parsed = frame->parse(reply); !parsed) return fail(parsed.error(), "storaged");
  return std::move(frame->payload);
}

Result<Frame> StorageLine::exchange(uint16_t method, const Message& header,
                                    std::string_view payload, Duration timeout) {
  Clock& clock = core_.env.clock;
  if (!client_) {
    const Peer storaged{"storaged", core_.config.storaged, core_.config.storaged_key};
    ASSIGN(auto stream,
           connect_secure(core_.env, core_.self, storaged, clock.now() + kQuickCallTimeout));
    client_ = std::make_unique<RpcClient>(core_.env, std::move(stream), kMaxStoragePayloadBytes,
                                          RpcClient::Handlers{});
  }
  const Instant deadline = clock.now() + timeout;
  const auto awaited = std::make_shared<AwaitedReply>();
  const bool started = client_->start(method, header, Payload::of(std::string(payload)),
                                      [awaited](Result<Frame> frame) {
                                        const std::lock_guard lock(awaited->mutex);
                                        awaited->frame = std::move(frame);
                                        awaited->arrived.notify_all();
                                      });
  std::unique_lock lock(awaited->mutex);
  const Status waited = wait_for(clock, awaited->arrived, lock, [&] {
    return !started || awaited->frame || clock.now() >= deadline;
  });
  Result<Frame> frame = awaited->frame ? std::move(*awaited->frame)
                                       : fail(Errc::kUnavailable, "storaged does not answer");
  lock.unlock();
  if (!frame) client_.reset();
  TRY(waited);
  return frame;
}

}  // namespace safius::lhashd
