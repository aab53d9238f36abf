#include "common/wire/server_link.h"

#include <google/protobuf/message_lite.h>

#include "common/os/thread.h"
#include "common/text.h"

namespace safius {
namespace {

constexpr Duration kDismissalTimeout = std::chrono::seconds(5);

}  // namespace

ServerLink::ServerLink(Clock& clock, std::shared_ptr<Channel> channel, const PublicKey& key,
                       MemoryBudget& budget, UserId user)
    : clock_(clock),
      key_(key),
      name_(fmt::format("{} (key {})", channel->peer_name(), key.hex().substr(0, 16))),
      budget_(budget),
      account_{user,
               [weak = std::weak_ptr(channel)] {
                 if (const auto open = weak.lock()) open->shutdown();
               }},
      channel_(std::move(channel)) {}

Result<MemoryBudget::Claim> ServerLink::reserve(size_t bytes) {
  return budget_.take(account_, bytes, [this] { return disconnected(); });
}

void ServerLink::reply_now(const Frame& call, const Message& header,
                           std::span<const ByteView> payload) {
  if (disconnected_) return;
  const Instant deadline = clock_.now() + kFrameTimeout;
  const std::string encoded = header.SerializeAsString();
  size_t bytes = encoded.size();
  for (const ByteView piece : payload) bytes += piece.size();
  const MemoryBudget::Claim memory = budget_.charge(account_, bytes);
  send(FrameKind::kReply, {call.method, call.id}, encoded, payload, deadline);
}

void ServerLink::post_reply(uint16_t method, uint32_t id, const Message& header) {
  post({FrameKind::kReply, method, id, header.SerializeAsString()});
}

void ServerLink::post_error(uint16_t method, uint32_t id, const Error& error) {
  post({FrameKind::kError, method, id, encode_error(error)});
}

void ServerLink::post_notice(uint16_t method, const Message& header) {
  post({FrameKind::kNotice, method, 0, header.SerializeAsString()});
}

void ServerLink::disconnect() {
  const std::lock_guard lock(mutex_);
  close_locked({});
}

void ServerLink::dismiss(Channel::CallName call, const Error& reason) {
  post_error(call.method, call.id, reason);
  const Instant deadline = clock_.now() + kDismissalTimeout;
  std::unique_lock lock(mutex_);
  while (!disconnected_ && unsent_bytes_ > 0 && clock_.now() < deadline) {
    clock_.wait_until(drained_, lock, deadline);
  }
  close_locked({});
}

Status ServerLink::finish() {
  disconnect();
  // Neither of these changes once the link is disconnected.
  if (writer_.joinable()) writer_.join();
  if (!account_.is_cut_off) return ending_;
  return fail(Errc::kLimit, "its frames kept memory that others were waiting for");
}

void ServerLink::post(Posted frame) {
  std::unique_lock lock(mutex_);
  if (disconnected_) return;
  if (unsent_bytes_ + frame.cost() > kMaxPostedBytes) {
    return close_locked(
        fail(Errc::kLimit, "it left {} of frames unread", format_size(kMaxPostedBytes)));
  }
  if (!writer_.joinable()) {
    Result<std::thread> writer = start_thread([this] { write_posted(); });
    if (!writer) return close_locked(Failure(writer.error()));
    writer_ = std::move(*writer);
  }
  unsent_bytes_ += frame.cost();
  frame.memory = budget_.charge(account_, frame.cost());
  queue_.push_back(std::move(frame));
  lock.unlock();
  wake_writer_.notify_one();
}

void ServerLink::write_posted() {
  std::unique_lock lock(mutex_);
  while (true) {
    wake_writer_.wait(lock, [&] { return disconnected_ || !queue_.empty(); });
    if (disconnected_) return;
    const Posted frame = std::move(queue_.front());
    queue_.pop_front();
    lock.unlock();
    send(frame.kind, {frame.method, frame.id}, frame.header, {}, clock_.now() + kFrameTimeout);
    lock.lock();
    unsent_bytes_ -= frame.cost();
    if (unsent_bytes_ == 0) drained_.notify_all();
  }
}

void ServerLink::send(FrameKind kind, Channel::CallName call, std::string_view header,
                      std::span<const ByteView> payload, Instant deadline) {
  std::unique_lock lock(mutex_);
  const std::shared_ptr<Channel> channel = channel_;
  lock.unlock();
  if (!channel) return;
  if (channel->send(kind, call.method, call.id, header, payload, deadline)) return;
  const bool stalled = clock_.now() >= deadline;
  lock.lock();
  close_locked(stalled ? fail(Errc::kUnavailable, "it stopped reading") : Status());
}

void ServerLink::close_locked(Status reason) {
  if (disconnected_.exchange(true)) return;
  ending_ = std::move(reason);
  std::exchange(channel_, nullptr)->shutdown();
  queue_.clear();
  wake_writer_.notify_all();
  drained_.notify_all();
}

}  // namespace safius
