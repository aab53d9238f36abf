#include "common/os/network.h"

#include <boost/asio/basic_socket_acceptor.hpp>
#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/local/stream_protocol.hpp>

#include <atomic>
#include <future>
#include <optional>
#include <vector>

#include "common/log.h"
#include "common/os/socket_file.h"
#include "common/os/socket_stream.h"
#include "common/os/thread.h"
#include "common/text.h"

// Asio reports by exception here. SystemNetwork and SocketListener turn each into an Error.
namespace safius {
namespace {

namespace asio = boost::asio;
using Protocol = asio::generic::stream_protocol;
using Acceptor = asio::basic_socket_acceptor<Protocol>;
using Tcp = asio::ip::tcp;
using AsioError = boost::system::system_error;

constexpr Duration kAcceptRetryDelay = std::chrono::milliseconds(100);

// Asio's own open() would let child processes inherit the socket.
template <typename Socket>
void open_socket(Socket& socket, const Protocol& protocol) {
  Descriptor fd(::socket(protocol.family(), SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!fd.valid()) throw AsioError(errno, boost::system::system_category());
  socket.assign(protocol, fd.get());
  fd.release();
}

Tcp::endpoint as_tcp(const Protocol::endpoint& address) {
  Tcp::endpoint tcp;
  std::memcpy(tcp.data(), address.data(), std::min(address.size(), tcp.capacity()));
  return tcp;
}

std::vector<Tcp::endpoint> look_up(const Endpoint& endpoint) {
  asio::io_context io;
  const auto found = Tcp::resolver(io).resolve(endpoint.location, std::to_string(endpoint.port),
                                               Tcp::resolver::numeric_service);
  return {found.begin(), found.end()};
}

Result<std::vector<Tcp::endpoint>> resolve(const Endpoint& endpoint, Instant deadline) {
  boost::system::error_code not_numeric;
  const asio::ip::address address = asio::ip::make_address(endpoint.location, not_numeric);
  if (!not_numeric) return std::vector{Tcp::endpoint(address, endpoint.port)};

  // A look-up cannot be cancelled, so it gets a thread that can be left behind.
  std::packaged_task task([endpoint] { return look_up(endpoint); });
  auto addresses = task.get_future();
  ASSIGN(std::thread thread, start_thread(std::move(task)));
  thread.detach();
  while (true) {
    ASSIGN(const auto wait, next_wait(deadline));
    if (addresses.wait_for(wait) == std::future_status::ready) return addresses.get();
  }
}

Result<Descriptor> connect_to(const Protocol::endpoint& address, Instant deadline) {
  asio::io_context io;
  Protocol::socket socket(io);
  open_socket(socket, address.protocol());
  std::optional<boost::system::error_code> outcome;
  socket.async_connect(address, [&](const boost::system::error_code& error) { outcome = error; });
  io.poll();
  while (!outcome) {
    ASSIGN(const auto wait, next_wait(deadline));
    io.run_for(wait);
  }
  if (*outcome) return fail(Errc::kUnavailable, "{}", outcome->message());
  return Descriptor(socket.release());
}

Result<Descriptor> connect_unix(const Endpoint& endpoint, Instant deadline) {
  ASSIGN(const SocketAlias alias, SocketAlias::of(endpoint.location));
  return connect_to(asio::local::stream_protocol::endpoint(alias.name), deadline);
}

// Each address gets a share of the time, so that a silent one does not hide the rest.
Result<Descriptor> connect_tcp(const Endpoint& endpoint, Instant deadline) {
  ASSIGN(const auto addresses, resolve(endpoint, deadline));
  Result<Descriptor> socket = fail(Errc::kUnavailable, "the host has no address");
  for (size_t i = 0; i < addresses.size(); ++i) {
    socket =
        connect_to(addresses[i], share_of_time(system_clock(), deadline, addresses.size() - i));
    if (socket || socket.error().code == Errc::kInterrupted) break;
  }
  return socket;
}

class SocketListener final : public Listener {
 public:
  explicit SocketListener(Endpoint endpoint) : endpoint_(std::move(endpoint)) {}
  ~SocketListener() override { SocketListener::shutdown(); }

  Status open() { return endpoint_.kind == Endpoint::Kind::kUnix ? open_unix() : open_tcp(); }

  Result<std::unique_ptr<Stream>> accept() override {
    for (bool warned = false; !shut_down_; warned = true) {
      Protocol::socket socket(io_);
      Protocol::endpoint peer;
      boost::system::error_code error;
      acceptor_.accept(socket, peer, error);
      if (shut_down_) break;
      if (!error) {
        Descriptor fd(socket.release(error));
        std::string name = name_of(fd, peer);
        return make_socket_stream(std::move(fd), endpoint_.kind, std::move(name));
      }
      // Most likely out of descriptors, which lasts only until some connection ends.
      if (!warned) log::warning("cannot accept on {}: {}", endpoint_.str(), error.message());
      system_clock().sleep_for(kAcceptRetryDelay);
    }
    return fail(Errc::kUnavailable, "no longer listening on {}", printable(endpoint_.str()));
  }

  void shutdown() override {
    if (shut_down_.exchange(true)) return;
    if (file_) file_->remove();
    ::shutdown(acceptor_.native_handle(), SHUT_RDWR);  // wakes accept()
  }

  Endpoint endpoint() const override { return endpoint_; }

 private:
  Status open_unix() {
    open_socket(acceptor_, asio::local::stream_protocol());
    ASSIGN(file_, SocketFile::listen(acceptor_.native_handle(), endpoint_.location));
    return {};
  }

  Status open_tcp() {
    ASSIGN(const auto addresses, resolve(endpoint_, kNever));
    if (addresses.empty()) return fail(Errc::kInvalid, "the host has no address");
    open_socket(acceptor_, addresses.front().protocol());
    acceptor_.set_option(Acceptor::reuse_address(true));
    acceptor_.bind(addresses.front());
    acceptor_.listen();
    endpoint_.port = as_tcp(acceptor_.local_endpoint()).port();
    return {};
  }

  std::string name_of(const Descriptor& socket, const Protocol::endpoint& peer) const {
    if (endpoint_.kind == Endpoint::Kind::kTcp) {
      const Tcp::endpoint tcp = as_tcp(peer);
      return Endpoint{Endpoint::Kind::kTcp, tcp.address().to_string(), tcp.port()}.str();
    }
    ucred process{};
    socklen_t size = sizeof process;
    getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &process, &size);
    return fmt::format("local process {}", process.pid);
  }

  Endpoint endpoint_;
  asio::io_context io_;
  Acceptor acceptor_{io_};
  std::optional<SocketFile> file_;
  std::atomic<bool> shut_down_ = false;
};

Result<Descriptor> connect_socket(const Endpoint& endpoint, Instant deadline) try {
  return endpoint.kind == Endpoint::Kind::kUnix ? connect_unix(endpoint, deadline)
                                                : connect_tcp(endpoint, deadline);
} catch (const AsioError& error) {
  return fail(Errc::kUnavailable, "{}", error.code().message());
}

Result<std::unique_ptr<Listener>> open_listener(const Endpoint& endpoint) try {
  auto listener = std::make_unique<SocketListener>(endpoint);
  TRY(listener->open());
  return listener;
} catch (const AsioError& error) {
  const bool taken = error.code() == asio::error::address_in_use;
  return fail(taken ? Errc::kBusy : Errc::kIo, "{}", error.code().message());
}

class SystemNetwork final : public Network {
 public:
  Result<std::unique_ptr<Stream>> connect(const Endpoint& endpoint, Instant deadline) override {
    std::string name = printable(endpoint.str());
    Result<Descriptor> socket = connect_socket(endpoint, deadline);
    if (socket) return make_socket_stream(std::move(*socket), endpoint.kind, std::move(name));
    if (socket.error().code == Errc::kInterrupted) return Failure(socket.error());
    return fail(Errc::kUnavailable, "cannot connect to {}: {}", name, socket.error().message);
  }

  Result<std::unique_ptr<Listener>> listen(const Endpoint& endpoint) override {
    auto listener = open_listener(endpoint);
    if (!listener) return fail(listener.error(), "cannot listen on " + printable(endpoint.str()));
    return listener;
  }
};

}  // namespace

Network& system_network() {
  static auto& network = *new SystemNetwork;  // never destroyed: threads may outlive main()
  return network;
}

}  // namespace safius
