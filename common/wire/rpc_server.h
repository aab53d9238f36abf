#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "common/wire/channel.h"
#include "common/wire/secure.h"

namespace safius {

// The way back to one client. Thread-safe; may outlive the connection, and then does nothing.
class ClientLink {
 public:
  virtual ~ClientLink() = default;

  // Sends from the calling thread, uncopied, and waits while the client is slow. Hold no lock.
  virtual void reply_now(const Frame& call, const Message& header,
                         std::span<const ByteView> payload) = 0;

  // These queue a frame and never wait, so they may be called under a lock. They leave in order.
  // A client that lets the queue pass its bound is disconnected.
  virtual void post_reply(uint16_t method, uint32_t id, const Message& header) = 0;
  virtual void post_error(uint16_t method, uint32_t id, const Error& error) = 0;
  virtual void post_notice(uint16_t method, const Message& header) = 0;

  // Never waits, and never calls back into the session.
  virtual void disconnect() = 0;
  virtual const PublicKey& key() const = 0;
  virtual const std::string& name() const = 0;  // for logs
};

// The right to read a connection's next frame. A handler holds it when it starts.
class Turn {
 public:
  // Lets later frames be read and handled on other threads while this handler goes on.
  virtual void release() = 0;

 protected:
  ~Turn() = default;
};

// A server's state for one connection. It is destroyed after its last handler has returned.
class ServerSession {
 public:
  virtual ~ServerSession() = default;

  // Handles a kCall or kNotice. Frames start in the order sent, and overlap only after
  // turn.release(). An error is sent as the call's answer; for a notice it ends the connection.
  // On success the session answers, now or later, through its ClientLink.
  virtual Status handle(const Frame& frame, Turn& turn) = 0;
  // The memory to set aside for the answer before handle() gets the frame.
  virtual size_t reply_bytes(const Frame& /*frame*/) const { return 0; }
  // The connection has ended. Handlers that released their turn may still be running.
  virtual void on_disconnect() {}
};

// Called from many threads.
class Service {
 public:
  virtual ~Service() = default;

  virtual Status admit(const PublicKey& key) = 0;
  // Whose share of the MemoryBudget an admitted key draws on.
  virtual UserId user_of(const PublicKey& /*key*/) { return {}; }
  virtual std::unique_ptr<ServerSession> open_session(std::shared_ptr<ClientLink> link) = 0;
};

// Accepts, authenticates and serves connections until destroyed. Every refusal is logged, and told
// to the peer where that is possible.
class RpcServer {
 public:
  struct Limits {
    size_t max_payload_bytes = 0;
    size_t max_connections = 1024;
    size_t max_handshakes = 64;     // a new one displaces the oldest
    size_t max_parallel_calls = 8;  // for each connection
  };

  static Result<std::unique_ptr<RpcServer>> start(const Env& env, Credentials self,
                                                  std::span<const Endpoint> endpoints,
                                                  const Limits& limits, Service& service);
  // Ends all connections and waits for their sessions.
  ~RpcServer();

  std::vector<Endpoint> endpoints() const;

 private:
  struct Impl;
  explicit RpcServer(std::unique_ptr<Impl> impl);
  std::unique_ptr<Impl> impl_;
};

}  // namespace safius
