#pragma once

#include <atomic>
#include <condition_variable>
#include <future>
#include <mutex>

#include "common/limits.h"
#include "common/log.h"
#include "common/wire/rpc_server.h"
#include "common/wire/storage.pb.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"

namespace safius::testing {

// Any message with a number in it will do.
using Number = storage::CompactReply;

inline Number number(uint64_t value) {
  Number message;
  message.set_returned_bytes(value);
  return message;
}

inline Result<uint64_t> number_in(const Result<Frame>& frame) {
  TRY(frame);
  Number message;
  TRY(frame->parse(message));
  return message.returned_bytes();
}

inline std::string random_bytes(size_t size) {
  std::string bytes(size, '\0');
  system_random().fill(mutable_bytes_of(bytes));
  return bytes;
}

template <typename Body>
auto in_background(Body body) {
  return std::async(std::launch::async, std::move(body));
}

// Polls for up to a minute.
template <typename Predicate>
bool eventually(Predicate holds) {
  const Instant deadline = system_clock().now() + std::chrono::minutes(1);
  while (!holds()) {
    if (system_clock().now() > deadline) return false;
    system_clock().sleep_for(std::chrono::milliseconds(2));
  }
  return true;
}

// Takes over the process's log.
class CapturedLog {
 public:
  CapturedLog() {
    log::to_callback([state = state_](log::Level, std::string_view line) {
      const std::lock_guard lock(state->mutex);
      state->lines.emplace_back(line);
    });
  }

  size_t count(std::string_view words) const {
    const std::lock_guard lock(state_->mutex);
    return std::count_if(state_->lines.begin(), state_->lines.end(), [&](const std::string& line) {
      return line.find(words) != std::string::npos;
    });
  }
  bool gets(std::string_view words) const {
    return eventually([&] { return count(words) > 0; });
  }

 private:
  struct State {
    std::mutex mutex;
    std::vector<std::string> lines;
  };
  std::shared_ptr<State> state_ = std::make_shared<State>();
};

// The system's clock, except that one reading can be made so early that the deadline computed from
// it has already passed.
class HastyClock final : public Clock {
 public:
  void expire_next_deadline() { hasty_ = true; }

  Instant now() override {
    return system_clock().now() - std::chrono::hours(hasty_.exchange(false) ? 1 : 0);
  }
  WallTime wall_time() override { return system_clock().wall_time(); }
  void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                  Instant deadline) override {
    system_clock().wait_until(condition, lock, deadline);
  }
  void sleep_for(Duration duration) override { system_clock().sleep_for(duration); }

 private:
  std::atomic<bool> hasty_ = false;
};

using Handler = std::function<Status(const Frame&, Turn&, ClientLink&)>;

inline Status echo(const Frame& frame, Turn& /*turn*/, ClientLink& link) {
  Number header;
  TRY(frame.parse(header));
  link.reply_now(frame, header, std::array{frame.payload.view()});
  return {};
}

// Admits one key, and passes frames to a function.
class TestService final : public Service {
 public:
  explicit TestService(const PublicKey& member) : member_(member) {}

  Status admit(const PublicKey& key) override {
    return key == member_ ? Status() : fail(Errc::kDenied, "the key is not registered");
  }
  std::unique_ptr<ServerSession> open_session(std::shared_ptr<ClientLink> link) override {
    const std::lock_guard lock(mutex_);
    links_.push_back(link);
    return std::make_unique<Session>(*this, std::move(link));
  }

  // Links are kept past their connections, as a real service may.
  std::vector<std::shared_ptr<ClientLink>> links() {
    const std::lock_guard lock(mutex_);
    return links_;
  }

  Handler handler = echo;
  std::atomic<int> disconnects = 0;
  std::atomic<int> sessions_ended = 0;

 private:
  struct Session final : ServerSession {
    Session(TestService& owner, std::shared_ptr<ClientLink> client)
        : service(owner), link(std::move(client)) {}
    ~Session() override { ++service.sessions_ended; }

    Status handle(const Frame& frame, Turn& turn) override {
      return service.handler(frame, turn, *link);
    }
    void on_disconnect() override { ++service.disconnects; }

    TestService& service;
    std::shared_ptr<ClientLink> link;
  };

  PublicKey member_;
  std::mutex mutex_;
  std::vector<std::shared_ptr<ClientLink>> links_;
};

// A server on a Unix socket or on loopback, and a client's keys.
class WireTest : public ::testing::TestWithParam<Endpoint::Kind> {
 protected:
  Endpoint free_endpoint() const {
    return {GetParam(), GetParam() == Endpoint::Kind::kUnix ? dir / "socket" : "127.0.0.1"};
  }

  void start(Handler handler = echo) {
    service.handler = std::move(handler);
    server = must(RpcServer::start({env.disk, env.network, server_clock, env.random}, host,
                                   std::array{free_endpoint()}, limits, service));
    peer.endpoints = server->endpoints();
  }

  Result<std::unique_ptr<Stream>> connect() { return connect_secure(env, user, peer, kNever); }
  std::unique_ptr<Stream> connect_plain() {
    return must(env.network.connect(peer.endpoints.at(0), kNever));
  }
  std::unique_ptr<Channel> open_channel() {
    return std::make_unique<Channel>(must(connect()), limits.max_payload_bytes);
  }
  bool server_answers() {
    return number_in(open_channel()->round_trip(1, number(7), kNever)) == 7U;
  }

  static void write(Stream& stream, std::string_view bytes) {
    must(stream.write_all(std::array{bytes_of(bytes)}, kNever));
  }
  static std::string read_to_end(Stream& stream) {
    std::string all;
    std::array<uint8_t, 4096> bytes{};
    while (const auto count = stream.read_some(bytes, kNever)) {
      all += chars_of(ByteView(bytes).first(*count));
    }
    return all;
  }

  TempDir dir;
  CapturedLog log;
  Env env = system_env();
  HastyClock server_clock;
  Credentials host{env.random.make<SiteId>(), Identity::generate(env.random)};
  Credentials user{host.site, Identity::generate(env.random)};
  Peer peer{"storaged", {}, host.identity.public_key()};
  RpcServer::Limits limits{.max_payload_bytes = 4 * kMiB};
  TestService service{user.identity.public_key()};
  std::unique_ptr<RpcServer> server;
};

#define ON_BOTH_TRANSPORTS(suite)                                              \
  INSTANTIATE_TEST_SUITE_P(                                                    \
      , suite, ::testing::Values(Endpoint::Kind::kUnix, Endpoint::Kind::kTcp), \
      [](const auto& test) { return test.param == Endpoint::Kind::kUnix ? "Unix" : "Tls"; })

}  // namespace safius::testing
