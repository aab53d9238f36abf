#include "common/os/socket_stream.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <system_error>

#include "common/limits.h"
#include "common/os/gather.h"
#include "common/os/interrupt.h"

namespace safius {
namespace {

constexpr int kUnixSendBufferBytes = 2 * kMiB;  // which the kernel doubles
constexpr int kKeepaliveIdleSeconds = 15;
constexpr int kKeepaliveIntervalSeconds = 5;
constexpr int kDeadPeerMilliseconds = 60'000;
// poll() does not count time spent suspended.
constexpr Duration kLongestPoll = std::chrono::seconds(5);

template <typename T>
bool set_option(int socket, int level, int name, const T& value) {
  return setsockopt(socket, level, name, &value, sizeof value) == 0;
}

void tune(int socket, Endpoint::Kind kind) {
  fcntl(socket, F_SETFD, FD_CLOEXEC);
  fcntl(socket, F_SETFL, 0);
  const timeval poll_interval{0, kInterruptPoll / std::chrono::microseconds(1)};
  set_option(socket, SOL_SOCKET, SO_RCVTIMEO, poll_interval);
  set_option(socket, SOL_SOCKET, SO_SNDTIMEO, poll_interval);
  if (kind == Endpoint::Kind::kUnix) {
    // Only a privileged process may go past net.core.wmem_max.
    if (!set_option(socket, SOL_SOCKET, SO_SNDBUFFORCE, kUnixSendBufferBytes)) {
      set_option(socket, SOL_SOCKET, SO_SNDBUF, kUnixSendBufferBytes);
    }
    return;
  }
  set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1);
  set_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, kKeepaliveIdleSeconds);
  set_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, kKeepaliveIntervalSeconds);
  set_option(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, kDeadPeerMilliseconds);
}

// The socket blocks, so that a short wait costs one system call, but for no longer than
// kInterruptPoll. Longer waits, and those close to their deadline, are made in poll().
int blocking_flags(Instant deadline) {
  const bool has_time = deadline == kNever || system_clock().now() + kInterruptPoll < deadline;
  return has_time ? 0 : MSG_DONTWAIT;
}

Failure closed() { return fail(Errc::kUnavailable, "the connection was closed"); }

class SocketStream final : public Stream {
 public:
  SocketStream(Descriptor socket, std::string peer_name)
      : socket_(std::move(socket)), peer_name_(std::move(peer_name)) {}

  Result<size_t> read_some(MutableBytes out, Instant deadline) override {
    while (!shut_down_) {
      const ssize_t count = recv(socket_.get(), out.data(), out.size(), blocking_flags(deadline));
      if (count > 0) return count;
      if (count == 0) break;
      TRY(await_retry(errno, POLLIN, deadline));
    }
    return closed();
  }

  Status write_all(std::span<const ByteView> pieces, Instant deadline) override {
    Gather gather(pieces);
    while (!shut_down_) {
      const std::span<iovec> batch = gather.batch();
      const msghdr message{.msg_iov = batch.data(), .msg_iovlen = batch.size()};
      const ssize_t count =
          sendmsg(socket_.get(), &message, MSG_NOSIGNAL | blocking_flags(deadline));
      if (count < 0) {
        TRY(await_retry(errno, POLLOUT, deadline));
        continue;
      }
      gather.advance(count);
      if (gather.done()) return {};
      TRY(InterruptScope::check());
    }
    return closed();
  }

  void shutdown() override {
    shut_down_ = true;
    ::shutdown(socket_.get(), SHUT_RDWR);
  }

  std::string peer_name() const override { return peer_name_; }

 private:
  Status await_retry(int error_number, short event, Instant deadline) {
    if (error_number == EPIPE || error_number == ECONNRESET) return closed();
    if (error_number != EAGAIN && error_number != EINTR) {
      return fail(Errc::kUnavailable, "the connection broke: {}",
                  std::generic_category().message(error_number));
    }
    pollfd wanted{socket_.get(), event, 0};
    while (true) {
      ASSIGN(const auto wait, next_wait(deadline));
      if (poll(&wanted, 1, static_cast<int>(wait.count())) > 0) return {};
    }
  }

  Descriptor socket_;
  std::string peer_name_;
  std::atomic<bool> shut_down_ = false;  // the kernel would still hand over what has arrived
};

}  // namespace

std::unique_ptr<Stream> make_socket_stream(Descriptor socket, Endpoint::Kind kind,
                                           std::string peer_name) {
  tune(socket.get(), kind);
  return std::make_unique<SocketStream>(std::move(socket), std::move(peer_name));
}

Result<std::chrono::milliseconds> next_wait(Instant deadline) {
  TRY(InterruptScope::check());
  const Instant now = system_clock().now();
  if (now >= deadline) return fail(Errc::kUnavailable, "timed out");
  const Duration longest = InterruptScope::active() ? kInterruptPoll : kLongestPoll;
  return std::chrono::ceil<std::chrono::milliseconds>(std::min(deadline - now, longest));
}

}  // namespace safius
