#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <vector>

#include "common/os/env.h"
#include "common/wire/channel.h"

namespace safius {

// Bytes to send, and what keeps them alive until they are sent.
struct Payload {
  std::vector<ByteView> pieces;
  std::shared_ptr<const void> owner;

  static Payload of(std::string bytes);
};

// Pipelined calls on one connection. It does not reconnect: once broken, every call fails with
// kUnavailable and the owner makes a new client. Thread-safe. Sending never blocks, and frames
// leave in the order of the calls, so the owner bounds what it has outstanding.
//
// Handlers run on the client's own thread, one at a time and in the order that frames arrive; never
// inside a call. They may send, but must not wait for a reply or destroy the client.
class RpcClient {
 public:
  // Given a kReply or kError frame, or an error if the connection broke first.
  using ReplyHandler = std::function<void(Result<Frame>)>;

  struct Handlers {
    std::function<void(const Frame&)> on_notice;
    // Runs once, before the calls in flight are failed.
    std::function<void(const Error&)> on_broken;
  };

  RpcClient(const Env& env, std::unique_ptr<Stream> stream, size_t max_payload_bytes,
            Handlers handlers);
  // Breaks the connection and waits for the handlers.
  ~RpcClient();

  // Returns false, and never runs `on_reply`, if the connection is already broken. Otherwise
  // `on_reply` runs exactly once.
  bool start(uint16_t method, const Message& header, Payload payload, ReplyHandler on_reply);
  // Waits for the reply and parses it. Honours InterruptScope. Missing the deadline breaks the
  // connection.
  Status call(uint16_t method, const Message& header, Message& reply, Instant deadline = kNever,
              Payload payload = {});
  void notify(uint16_t method, const Message& header);

  void shutdown();
  bool broken() const;

 private:
  struct Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace safius
