#include "common/wire/rpc_server.h"

#include <condition_variable>
#include <map>
#include <mutex>
#include <set>

#include "common/os/thread.h"
#include "common/wire/dispatcher.h"
#include "common/wire/refusal_log.h"
#include "common/wire/server_link.h"

namespace safius {
namespace {

constexpr Duration kHandshakeTimeout = std::chrono::seconds(10);
// Displaced handshakes whose threads have yet to end. They pile up only if Service::admit stalls.
constexpr size_t kMaxDisplaced = 256;

// Lets the server shut down a stream that it has handed on.
class SharedStream final : public Stream {
 public:
  explicit SharedStream(std::shared_ptr<Stream> stream) : stream_(std::move(stream)) {}

  Result<size_t> read_some(MutableBytes out, Instant deadline) override {
    return stream_->read_some(out, deadline);
  }
  Status write_all(std::span<const ByteView> pieces, Instant deadline) override {
    return stream_->write_all(pieces, deadline);
  }
  void shutdown() override { stream_->shutdown(); }
  std::string peer_name() const override { return stream_->peer_name(); }

 private:
  std::shared_ptr<Stream> stream_;
};

using ConnectionId = uint64_t;  // in order of arrival

struct Connection {
  std::shared_ptr<Stream> stream;
  std::shared_ptr<ServerLink> link;  // once it is served
  bool admitted = false;
  bool displaced = false;
  std::thread thread;
};

}  // namespace

struct RpcServer::Impl {
  Impl(const Env& server_env, Credentials credentials, const Limits& server_limits,
       Service& server_service)
      : env(server_env),
        self(std::move(credentials)),
        limits(server_limits),
        service(server_service),
        refusals(env.clock),
        budget(env.clock) {}

  void stop() {
    for (const auto& listener : listeners) listener->shutdown();
    for (std::thread& acceptor : acceptors) acceptor.join();
    std::unique_lock lock(mutex);
    stopping = true;
    for (const auto& [id, connection] : connections) {
      if (connection.link) connection.link->disconnect();
      connection.stream->shutdown();
    }
    none_left.wait(lock, [&] { return connections.empty(); });
    lock.unlock();
    if (last_finished.joinable()) last_finished.join();
  }

  void accept_connections(Listener& listener) {
    const Endpoint::Kind kind = listener.endpoint().kind;
    while (auto accepted = listener.accept()) {
      const std::shared_ptr<Stream> stream = std::move(*accepted);
      if (const Status added = add(stream, kind); !added)
        log_refusal(*stream, added.error().message);
    }
  }

  Status add(const std::shared_ptr<Stream>& stream, Endpoint::Kind kind) {
    const std::lock_guard lock(mutex);
    if (connections.size() - admitted_count >= limits.max_handshakes + kMaxDisplaced) {
      return fail(Errc::kUnavailable, "too many handshakes are under way");
    }
    if (!handshakes.empty() && handshakes.size() >= limits.max_handshakes) {
      Connection& oldest = connections.at(handshakes.extract(handshakes.begin()).value());
      oldest.displaced = true;
      oldest.stream->shutdown();
    }
    const ConnectionId id = ++last_id;
    ASSIGN(std::thread thread, start_thread([this, id, kind] { run_connection(id, kind); }));
    connections.emplace(id, Connection{.stream = stream, .thread = std::move(thread)});
    handshakes.insert(id);
    return {};
  }

  void run_connection(ConnectionId id, Endpoint::Kind kind) {
    if (Result<SecureStream> secure = authenticate(id, kind)) serve(id, std::move(*secure));

    // Each thread joins the one that finished before it, so at most one is left unjoined.
    std::unique_lock lock(mutex);
    Connection connection = std::move(connections.extract(id).mapped());
    handshakes.erase(id);
    if (connection.admitted) --admitted_count;
    std::thread previous = std::exchange(last_finished, std::move(connection.thread));
    if (connections.empty()) none_left.notify_all();
    lock.unlock();
    if (previous.joinable()) previous.join();
  }

  Result<SecureStream> authenticate(ConnectionId id, Endpoint::Kind kind) {
    std::unique_lock lock(mutex);
    const Connection& connection = connections.at(id);
    lock.unlock();
    auto secure = accept_secure(
        env, self, std::make_unique<SharedStream>(connection.stream), kind,
        [&](const PublicKey& key) { return admit(id, key); }, env.clock.now() + kHandshakeTimeout);
    if (secure) return secure;

    lock.lock();
    if (stopping) return secure;
    if (connection.displaced) secure.error().message = "newer handshakes displaced it";
    lock.unlock();
    log_refusal(*connection.stream, secure.error().message);
    return secure;
  }

  Status admit(ConnectionId id, const PublicKey& key) {
    TRY(service.admit(key));
    const std::lock_guard lock(mutex);
    if (admitted_count >= limits.max_connections) {
      return fail(Errc::kUnavailable,
                  "the server is at its limit of {} connections; try again later",
                  limits.max_connections);
    }
    handshakes.erase(id);
    connections.at(id).admitted = true;
    ++admitted_count;
    return {};
  }

  void serve(ConnectionId id, SecureStream secure) {
    const auto channel =
        std::make_shared<Channel>(std::move(secure.stream), limits.max_payload_bytes);
    const auto link = std::make_shared<ServerLink>(env.clock, channel, secure.peer, budget,
                                                   service.user_of(secure.peer));
    {
      const std::lock_guard lock(mutex);
      if (stopping) return;
      connections.at(id).link = link;
    }
    if (const std::unique_ptr<ServerSession> session = service.open_session(link)) {
      Dispatcher(env.clock, *channel, *link, *session, refusals, limits.max_parallel_calls).run();
    }
    if (const Status ending = link->finish(); !ending) {
      refusals.write(fmt::format("disconnected {}: {}", link->name(), ending.error().message));
    }
  }

  void log_refusal(const Stream& stream, std::string_view reason) {
    refusals.write(fmt::format("refused a connection from {}: {}", stream.peer_name(), reason));
  }

  const Env env;
  const Credentials self;
  const Limits limits;
  Service& service;
  RefusalLog refusals;
  MemoryBudget budget;
  std::vector<std::unique_ptr<Listener>> listeners;
  std::vector<std::thread> acceptors;

  std::mutex mutex;
  std::condition_variable none_left;
  std::map<ConnectionId, Connection> connections;  // each is removed by its own thread
  std::set<ConnectionId> handshakes;
  size_t admitted_count = 0;
  ConnectionId last_id = 0;
  std::thread last_finished;
  bool stopping = false;
};

Result<std::unique_ptr<RpcServer>> RpcServer::start(const Env& env, Credentials self,
                                                    std::span<const Endpoint> endpoints,
                                                    const Limits& limits, Service& service) {
  std::unique_ptr<RpcServer> server(
      new RpcServer(std::make_unique<Impl>(env, std::move(self), limits, service)));
  Impl& impl = *server->impl_;
  for (const Endpoint& endpoint : endpoints) {
    ASSIGN(auto listener, env.network.listen(endpoint));
    impl.listeners.push_back(std::move(listener));
  }
  for (const auto& listener : impl.listeners) {
    ASSIGN(std::thread acceptor,
           start_thread([&impl, &source = *listener] { impl.accept_connections(source); }));
    impl.acceptors.push_back(std::move(acceptor));
  }
  return server;
}

RpcServer::RpcServer(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}
RpcServer::~RpcServer() { impl_->stop(); }

std::vector<Endpoint> RpcServer::endpoints() const {
  std::vector<Endpoint> endpoints;
  endpoints.reserve(impl_->listeners.size());
  for (const auto& listener : impl_->listeners) endpoints.push_back(listener->endpoint());
  return endpoints;
}

}  // namespace safius
