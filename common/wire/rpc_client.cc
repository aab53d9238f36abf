#include "common/wire/rpc_client.h"

#include <google/protobuf/message_lite.h>

#include <condition_variable>
#include <deque>
#include <map>
#include <optional>
#include <thread>

#include "common/os/interrupt.h"

namespace safius {
namespace {

// How long the reader may go on after a write has failed: a server that hung up may have said why.
constexpr Duration kLastWordsWait = std::chrono::seconds(10);

struct Outgoing {
  FrameKind kind;
  uint16_t method;
  uint32_t id;
  std::string header;
  Payload payload;
};

struct Pending {
  uint16_t method;
  RpcClient::ReplyHandler on_reply;
};

// Shared with the handler, which outlives a caller that gives up.
struct Mailbox {
  std::mutex mutex;
  std::condition_variable filled;
  std::optional<Result<Frame>> reply;
};

}  // namespace

Payload Payload::of(std::string bytes) {
  auto owner = std::make_shared<const std::string>(std::move(bytes));
  return {{bytes_of(*owner)}, owner};
}

struct RpcClient::Impl {
  Impl(Clock& client_clock, std::unique_ptr<Stream> stream, size_t max_payload_bytes,
       Handlers client_handlers)
      : clock(client_clock),
        channel(std::move(stream), max_payload_bytes),
        handlers(std::move(client_handlers)) {}

  // Keeps the first cause, and returns it.
  Error break_connection(std::string_view cause) {
    std::unique_lock lock(mutex);
    if (!broken) {
      broken = Error{Errc::kUnavailable,
                     fmt::format("lost the connection to {}: {}", channel.peer_name(), cause)};
    }
    Error error = *broken;
    lock.unlock();
    wake_writer.notify_one();
    channel.shutdown();
    return error;
  }

  uint32_t unused_id() {
    do {
      ++last_id;
    } while (last_id == 0 || pending.contains(last_id));
    return last_id;
  }

  std::optional<Outgoing> next_outgoing() {
    std::unique_lock lock(mutex);
    wake_writer.wait(lock, [&] { return broken || !queue.empty(); });
    if (broken) return std::nullopt;
    Outgoing frame = std::move(queue.front());
    queue.pop_front();
    return frame;
  }

  void write_frames() {
    while (const std::optional<Outgoing> frame = next_outgoing()) {
      const Status sent = channel.send(frame->kind, frame->method, frame->id, frame->header,
                                       frame->payload.pieces, kNever);
      if (sent) continue;
      await_last_words();
      break_connection(sent.error().message);
    }
  }

  void await_last_words() {
    const Instant deadline = clock.now() + kLastWordsWait;
    std::unique_lock lock(mutex);
    while (!broken && clock.now() < deadline) clock.wait_until(wake_writer, lock, deadline);
  }

  Result<ReplyHandler> take_handler(const Frame& reply) {
    const std::lock_guard lock(mutex);
    const auto call = pending.find(reply.id);
    if (call == pending.end() || call->second.method != reply.method) {
      return fail(Errc::kInvalid, "the server answered call {} of method {}, which is not waiting",
                  reply.id, reply.method);
    }
    return std::move(pending.extract(call).mapped().on_reply);
  }

  Status read_frame() {
    ASSIGN(Frame frame, channel.receive(kNever));
    TRY(check_not_dismissed(frame));
    if (frame.kind == FrameKind::kCall) return fail(Errc::kInvalid, "the server sent a call");
    if (frame.kind == FrameKind::kNotice) {
      if (handlers.on_notice) handlers.on_notice(frame);
      return {};
    }
    ASSIGN(const ReplyHandler on_reply, take_handler(frame));
    if (on_reply) on_reply(std::move(frame));
    return {};
  }

  void read_frames() {
    Status status;
    while (status && !is_broken()) status = read_frame();
    const Error error = break_connection(status ? "" : status.error().message);

    std::unique_lock lock(mutex);
    const auto unanswered = std::exchange(pending, {});
    const auto unsent = std::exchange(queue, {});
    lock.unlock();
    if (handlers.on_broken) handlers.on_broken(error);
    for (const auto& [id, call] : unanswered) {
      if (call.on_reply) call.on_reply(Failure(error));
    }
  }

  bool is_broken() {
    const std::lock_guard lock(mutex);
    return broken.has_value();
  }

  Clock& clock;
  Channel channel;
  const Handlers handlers;

  std::mutex mutex;
  std::condition_variable wake_writer;
  std::deque<Outgoing> queue;
  std::map<uint32_t, Pending> pending;
  uint32_t last_id = 0;
  std::optional<Error> broken;

  std::thread reader;
  std::thread writer;
};

RpcClient::RpcClient(const Env& env, std::unique_ptr<Stream> stream, size_t max_payload_bytes,
                     Handlers handlers)
    : impl_(std::make_unique<Impl>(env.clock, std::move(stream), max_payload_bytes,
                                   std::move(handlers))) {
  impl_->writer = std::thread(&Impl::write_frames, impl_.get());
  impl_->reader = std::thread(&Impl::read_frames, impl_.get());
}

RpcClient::~RpcClient() {
  shutdown();
  impl_->reader.join();
  impl_->writer.join();
}

bool RpcClient::start(uint16_t method, const Message& header, Payload payload,
                      ReplyHandler on_reply) {
  std::string encoded = header.SerializeAsString();
  {
    const std::lock_guard lock(impl_->mutex);
    if (impl_->broken) return false;
    const uint32_t id = impl_->unused_id();
    impl_->pending.emplace(id, Pending{method, std::move(on_reply)});
    impl_->queue.push_back({FrameKind::kCall, method, id, std::move(encoded), std::move(payload)});
  }
  impl_->wake_writer.notify_one();
  return true;
}

Status RpcClient::call(uint16_t method, const Message& header, Message& reply, Instant deadline,
                       Payload payload) {
  const auto mailbox = std::make_shared<Mailbox>();
  const bool started = start(method, header, std::move(payload), [mailbox](Result<Frame> frame) {
    std::unique_lock lock(mailbox->mutex);
    mailbox->reply.emplace(std::move(frame));
    lock.unlock();
    mailbox->filled.notify_one();
  });
  if (started) {
    std::unique_lock lock(mailbox->mutex);
    TRY(wait_for(impl_->clock, mailbox->filled, lock,
                 [&] { return mailbox->reply || impl_->clock.now() >= deadline; }));
    if (mailbox->reply) {
      TRY(*mailbox->reply);
      return (*mailbox->reply)->parse(reply);
    }
  }
  return Failure(impl_->break_connection("a call timed out"));
}

void RpcClient::notify(uint16_t method, const Message& header) {
  std::string encoded = header.SerializeAsString();
  {
    const std::lock_guard lock(impl_->mutex);
    if (impl_->broken) return;
    impl_->queue.push_back({FrameKind::kNotice, method, 0, std::move(encoded), {}});
  }
  impl_->wake_writer.notify_one();
}

void RpcClient::shutdown() { impl_->break_connection("this side closed it"); }

bool RpcClient::broken() const { return impl_->is_broken(); }

}  // namespace safius
