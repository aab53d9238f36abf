#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "common/bytes.h"
#include "common/os/clock.h"
#include "common/result.h"

namespace safius {

// "unix:PATH", of any length, or "HOST:PORT", with an IPv6 address in brackets.
struct Endpoint {
  enum class Kind : uint8_t { kUnix, kTcp };

  Kind kind = Kind::kUnix;
  std::string location;  // the path or the host
  uint16_t port = 0;

  static Result<Endpoint> parse(std::string_view text);
  std::string str() const;
};

// A reliable byte stream. One thread may read while another writes. A closed or broken stream and
// a missed deadline give kUnavailable, and waits honour InterruptScope. After any error the
// stream is of no further use.
class Stream {
 public:
  virtual ~Stream() = default;

  // Returns at least one byte.
  virtual Result<size_t> read_some(MutableBytes out, Instant deadline) = 0;
  virtual Status write_all(std::span<const ByteView> pieces, Instant deadline) = 0;
  // Ends reads and writes, present and future. Any thread may call it.
  virtual void shutdown() = 0;
  // Says where the other end is, for logs.
  virtual std::string peer_name() const = 0;
};

class Listener {
 public:
  virtual ~Listener() = default;

  // Fails only after shutdown().
  virtual Result<std::unique_ptr<Stream>> accept() = 0;
  virtual void shutdown() = 0;
  // With the real port, if port 0 was asked for.
  virtual Endpoint endpoint() const = 0;
};

// Plain streams; wire/secure.h authenticates them. Thread-safe.
class Network {
 public:
  virtual ~Network() = default;

  virtual Result<std::unique_ptr<Stream>> connect(const Endpoint& endpoint, Instant deadline) = 0;
  // Replaces a socket file that nobody listens on.
  virtual Result<std::unique_ptr<Listener>> listen(const Endpoint& endpoint) = 0;
};

Network& system_network();

}  // namespace safius
