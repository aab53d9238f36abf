#include "nbd_volmgr/blocks/storage_pool.h"

#include <utility>

#include "nbd_volmgr/backoff.h"

namespace safius {
namespace {

constexpr size_t kMaxConnections = 16;
constexpr Duration kCallTimeout = std::chrono::seconds(30);

Failure refusal(const Error& error) {
  if (error.code == Errc::kInterrupted) return Failure(error);
  return fail(Errc::kIo, "storaged: {}", error.message);
}

}  // namespace

Result<Buffer> StoragePool::call(uint16_t method, const Message& header, Message& reply) {
  Backoff backoff(env_.clock);
  while (true) {
    Result<Frame> frame = try_once(method, header);
    if (!frame && frame.error().code != Errc::kUnavailable) return refusal(frame.error());
    if (frame) {
      const Status parsed = frame->parse(reply);
      if (parsed) return std::move(frame->payload);
      // Its bucket may be away, which is waited out like an outage of its own.
      if (parsed.error().code != Errc::kUnavailable) {
        return fail(Errc::kIo, "storaged: {}", parsed.error().message);
      }
    }
    TRY(backoff.pause());
  }
}

Result<Frame> StoragePool::try_once(uint16_t method, const Message& header) {
  ASSIGN(std::unique_ptr<Channel> channel, borrow());
  Result<Frame> frame = channel->round_trip(method, header, env_.clock.now() + kCallTimeout);
  give_back(frame ? std::move(channel) : nullptr);
  return frame;
}

Result<std::unique_ptr<Channel>> StoragePool::borrow() {
  {
    std::unique_lock lock(mutex_);
    TRY(wait_for(env_.clock, returned_, lock, [&] { return borrowed_ < kMaxConnections; }));
    ++borrowed_;
    if (!idle_.empty()) {
      std::unique_ptr<Channel> channel = std::move(idle_.back());
      idle_.pop_back();
      return channel;
    }
  }
  auto stream = connect_secure(env_, profile_.credentials, profile_.storaged,
                               env_.clock.now() + kConnectTimeout);
  if (!stream) {
    give_back(nullptr);
    return Failure(stream.error());
  }
  return std::make_unique<Channel>(std::move(*stream), kMaxStoragePayloadBytes);
}

void StoragePool::give_back(std::unique_ptr<Channel> channel) {
  const std::lock_guard lock(mutex_);
  --borrowed_;
  if (channel) {
    idle_.push_back(std::move(channel));
  } else {
    idle_.clear();  // whatever broke one connection has most likely broken them all
  }
  returned_.notify_one();
}

}  // namespace safius
