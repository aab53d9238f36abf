#include "common/wire/rpc_client.h"

#include <latch>

#include "common/os/interrupt.h"
#include "tests/unit/wire/wire_test.h"

namespace safius::testing {
namespace {

class ClientTest : public WireTest {
 protected:
  std::unique_ptr<RpcClient> make_client(RpcClient::Handlers handlers = {}) {
    return std::make_unique<RpcClient>(env, must(connect()), limits.max_payload_bytes,
                                       std::move(handlers));
  }

  // Connects `client` to a channel on which the test plays the server.
  std::unique_ptr<Channel> play_server() {
    const auto listener = must(env.network.listen(free_endpoint()));
    peer.endpoints = {listener->endpoint()};
    auto accepted = in_background([&] {
      const auto admit = [](const PublicKey&) { return Status(); };
      return accept_secure(env, host, must(listener->accept()), GetParam(), admit, kNever);
    });
    client = make_client();
    return std::make_unique<Channel>(must(accepted.get()).stream, 0);
  }

  Status call(uint64_t value = 1, Instant deadline = kNever, Payload payload = {}) {
    return client->call(1, number(value), reply, deadline, std::move(payload));
  }

  Number reply;
  std::unique_ptr<RpcClient> client;
};
ON_BOTH_TRANSPORTS(ClientTest);

TEST_P(ClientTest, SendsAndReceivesBigPayloadsAtOnce) {
  start([](const Frame& frame, Turn& turn, ClientLink& link) {
    turn.release();
    return echo(frame, turn, link);
  });
  const auto bytes = std::make_shared<const std::string>(random_bytes(4 * kMiB));
  const std::vector<size_t> sizes = {4 * kMiB, 0,        1,     16384 - 18, 16384,    32768 - 16,
                                     32768,    4 * kMiB, 65537, 3 * kMiB,   4 * kMiB, 4 * kMiB - 1};
  std::latch answered(static_cast<ptrdiff_t>(sizes.size()));
  client = make_client();
  for (const size_t size : sizes) {
    const ByteView sent = bytes_of(*bytes).first(size);
    const Payload payload{{sent.first(size / 3), {}, sent.subspan(size / 3)}, bytes};
    ASSERT_TRUE(client->start(1, number(size), payload, [&, sent](const Result<Frame>& frame) {
      EXPECT_TRUE(frame && chars_of(frame->payload.view()) == chars_of(sent)) << sent.size();
      answered.count_down();
    }));
  }
  answered.wait();
  client.reset();
}

TEST_P(ClientTest, ManyThreadsEachGetTheirOwnReplies) {
  start([](const Frame& frame, Turn& turn, ClientLink& link) {
    if (frame.id % 2 == 0) turn.release();
    return echo(frame, turn, link);
  });
  client = make_client();
  std::array<std::future<void>, 6> callers;
  for (size_t caller = 0; caller < callers.size(); ++caller) {
    callers[caller] = in_background([&, caller] {
      for (uint64_t value = caller * 100; value < (caller + 1) * 100; ++value) {
        Number answer;
        EXPECT_TRUE(client->call(1, number(value), answer));
        EXPECT_EQ(answer.returned_bytes(), value);
      }
    });
  }
}

TEST_P(ClientTest, NoticesGoBothWaysInOrderWithCalls) {
  start([](const Frame& frame, Turn&, ClientLink& link) {
    if (frame.kind == FrameKind::kCall) return Status(fail(Errc::kStale, "too late"));
    link.post_notice(frame.method, number(0));
    return Status();
  });
  std::vector<uint16_t> methods;
  client = make_client({.on_notice = [&](const Frame& frame) { methods.push_back(frame.method); }});
  client->notify(5, number(0));
  client->notify(6, number(0));
  EXPECT_TRUE(fails_with(call(), Errc::kStale, "too late"));
  EXPECT_EQ(methods, (std::vector<uint16_t>{5, 6}));
  EXPECT_FALSE(client->broken());
}

TEST_P(ClientTest, ABrokenConnectionIsReportedOnceAndThenFailsItsCalls) {
  start([](const Frame& frame, Turn&, ClientLink& link) {
    if (frame.method == 2) link.disconnect();
    return Status();
  });
  std::string events;
  client = make_client({.on_broken = [&](const Error&) { events += "broken "; }});
  const auto on_reply = [&](const Result<Frame>& frame) {
    EXPECT_TRUE(fails_with(frame, Errc::kUnavailable));
    events += "failed ";
  };
  EXPECT_TRUE(client->start(1, number(0), {}, on_reply));
  EXPECT_TRUE(client->start(2, number(0), {}, on_reply));
  EXPECT_TRUE(eventually([&] { return client->broken(); }));
  EXPECT_FALSE(client->start(1, number(0), {}, on_reply));
  EXPECT_TRUE(fails_with(call(), Errc::kUnavailable, "closed"));
  client.reset();
  EXPECT_EQ(events, "broken failed failed ");
}

TEST_P(ClientTest, SendingNeverBlocksAndDestructionFailsWhatIsLeft) {
  const auto deaf_server = play_server();
  const Payload payload = Payload::of(std::string(4 * kMiB, 'x'));
  int failures = 0;
  for (int i = 0; i < 64; ++i) {
    ASSERT_TRUE(client->start(1, number(0), payload,
                              [&](const Result<Frame>& frame) { failures += frame ? 0 : 1; }));
  }
  client.reset();
  EXPECT_EQ(failures, 64);
  EXPECT_EQ(payload.owner.use_count(), 1);
}

TEST_P(ClientTest, AnOversizedCallLearnsWhy) {
  start();
  client = make_client();
  EXPECT_TRUE(fails_with(call(1, kNever, Payload::of(std::string(32 * kMiB, 'x'))), Errc::kLimit,
                         "oversized frame"));
}

TEST_P(ClientTest, AnInterruptedCallLeavesTheConnectionUsable) {
  const auto channel = play_server();
  {
    const InterruptScope scope([] { return true; });
    EXPECT_TRUE(fails_with(call(1), Errc::kInterrupted));
  }
  auto second = in_background([&] { return call(2); });
  for (int i = 0; i < 2; ++i) {
    const Frame frame = must(channel->receive(kNever));
    must(channel->send(FrameKind::kReply, frame.method, frame.id, frame.header, {}, kNever));
  }
  EXPECT_TRUE(second.get());
  EXPECT_EQ(reply.returned_bytes(), 2U);
}

TEST_P(ClientTest, AMissedDeadlineBreaksTheConnection) {
  const auto silent_server = play_server();
  EXPECT_TRUE(fails_with(call(1, env.clock.now()), Errc::kUnavailable, "timed out"));
  EXPECT_TRUE(client->broken());
}

TEST_P(ClientTest, AMisbehavingServerBreaksTheConnection) {
  struct Answer {
    FrameKind kind;
    uint16_t method;
    uint32_t id;
    std::string header;
    std::string_view reason;
  };
  for (const Answer& answer : std::vector<Answer>{
           {FrameKind::kReply, 1, 77, "", "not waiting"},
           {FrameKind::kReply, 2, 1, "", "not waiting"},
           {FrameKind::kCall, 1, 1, "", "sent a call"},
           {FrameKind{9}, 1, 1, "", "unknown kind"},
           {FrameKind::kReply, 1, 1, std::string(kMaxFrameHeaderBytes + 1, 'x'), "oversized"},
           {FrameKind::kError, 0, 0, encode_error({Errc::kInvalid, "go away"}), "go away"}}) {
    const auto channel = play_server();
    auto called = in_background([&] { return call(); });
    ASSERT_EQ(must(channel->receive(kNever)).id, 1U);
    (void)channel->send(answer.kind, answer.method, answer.id, answer.header, {}, kNever);
    EXPECT_TRUE(fails_with(called.get(), Errc::kUnavailable, answer.reason));
  }
}

TEST_P(ClientTest, ASecondReplyBreaksTheConnection) {
  const auto channel = play_server();
  int replies = 0;
  ASSERT_TRUE(client->start(1, number(0), {}, [&](const Result<Frame>&) { ++replies; }));
  const Frame frame = must(channel->receive(kNever));
  for (int i = 0; i < 2; ++i) must(channel->send(FrameKind::kReply, 1, frame.id, "", {}, kNever));
  EXPECT_TRUE(eventually([&] { return client->broken(); }));
  client.reset();
  EXPECT_EQ(replies, 1);
}

}  // namespace
}  // namespace safius::testing
