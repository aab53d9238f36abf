#include <latch>
#include <set>
#include <thread>

#include "common/codec.h"
#include "common/wire/server_link.h"
#include "tests/unit/wire/wire_test.h"

namespace safius::testing {
namespace {

std::string frame_prefix(uint8_t kind, uint8_t zero, uint32_t header_bytes,
                         uint32_t payload_bytes) {
  ByteWriter prefix;
  prefix.put(kind).put(zero).put(uint16_t{1}).put(uint32_t{9});
  return prefix.put(header_bytes).put(payload_bytes).take();
}

void send_call(Channel& channel, uint32_t id) {
  must(channel.send(FrameKind::kCall, 1, id, number(id).SerializeAsString(), {}, kNever));
}

class ServerTest : public WireTest {
 protected:
  // The one frame that the server sends before it hangs up.
  Frame last_words_after(std::string_view bytes) {
    auto stream = must(connect());
    write(*stream, bytes);
    Channel channel(std::move(stream), 0);
    Frame frame = must(channel.receive(kNever));
    EXPECT_TRUE(fails_with(channel.receive(kNever), Errc::kUnavailable));
    return frame;
  }
};
ON_BOTH_TRANSPORTS(ServerTest);

TEST_P(ServerTest, HandlesPipelinedCallsInOrderOnOneThread) {
  std::set<std::thread::id> threads;
  start([&](const Frame& frame, Turn& turn, ClientLink& link) {
    threads.insert(std::this_thread::get_id());
    return echo(frame, turn, link);
  });
  const auto channel = open_channel();
  auto sent = in_background([&] {
    for (uint32_t id = 1; id <= 500; ++id) send_call(*channel, id);
  });
  for (uint32_t id = 1; id <= 500; ++id) EXPECT_EQ(must(number_in(channel->receive(kNever))), id);
  server.reset();
  EXPECT_EQ(threads.size(), 1U);
}

TEST_P(ServerTest, ReleasedHandlersOverlapUpToTheLimit) {
  limits.max_parallel_calls = 3;
  std::latch all_three(3);
  std::atomic<int> running = 0;
  start([&](const Frame& frame, Turn& turn, ClientLink& link) {
    EXPECT_LE(++running, 3);
    turn.release();
    turn.release();
    if (frame.id <= 3) all_three.arrive_and_wait();
    Status echoed = echo(frame, turn, link);
    --running;
    return echoed;
  });
  const auto channel = open_channel();
  std::set<uint64_t> answered;
  for (uint32_t id = 1; id <= 100; ++id) send_call(*channel, id);
  for (uint32_t id = 1; id <= 100; ++id) answered.insert(must(number_in(channel->receive(kNever))));
  server.reset();
  EXPECT_EQ(answered.size(), 100U);
}

TEST_P(ServerTest, SeesAHangUpWhileEveryHandlerWaits) {
  limits.max_parallel_calls = 1;
  start([&](const Frame&, Turn& turn, ClientLink&) {
    turn.release();
    EXPECT_TRUE(eventually([&] { return service.disconnects == 1; }));
    EXPECT_EQ(service.sessions_ended, 0);
    return Status();
  });
  send_call(*open_channel(), 1);
  EXPECT_TRUE(eventually([&] { return service.sessions_ended == 1; }));
  EXPECT_EQ(service.disconnects, 1);
}

TEST_P(ServerTest, StopsWhileCallsWaitForASlot) {
  limits.max_parallel_calls = 1;
  std::atomic<int> started = 0;
  start([&](const Frame&, Turn& turn, ClientLink&) {
    turn.release();
    ++started;
    EXPECT_TRUE(eventually([&] { return service.disconnects == 1; }));
    return Status();
  });
  const auto channel = open_channel();
  for (uint32_t id = 1; id <= 3; ++id) send_call(*channel, id);
  EXPECT_TRUE(eventually([&] { return started == 1; }));
  server.reset();
  EXPECT_EQ(started, 1);
  EXPECT_EQ(service.sessions_ended, 1);
  service.links().at(0)->post_notice(1, number(1));
  EXPECT_TRUE(fails_with(channel->receive(kNever), Errc::kUnavailable));
}

TEST_P(ServerTest, PostedFramesLeaveInOrder) {
  start([](const Frame& frame, Turn&, ClientLink& link) {
    for (uint64_t i = 0; i < 500; ++i) link.post_notice(2, number(i));
    link.post_reply(frame.method, frame.id, number(500));
    return Status();
  });
  const auto channel = open_channel();
  send_call(*channel, 1);
  for (uint64_t i = 0; i <= 500; ++i) EXPECT_EQ(must(number_in(channel->receive(kNever))), i);
}

TEST_P(ServerTest, AFailedCallIsAnsweredAndAFailedNoticeEndsTheConnection) {
  start([](const Frame&, Turn&, ClientLink&) { return fail(Errc::kQuota, "over\x1b quota"); });
  const auto channel = open_channel();
  EXPECT_TRUE(fails_with(number_in(must(channel->round_trip(1, number(1), kNever))), Errc::kQuota,
                         "over\\x1b quota"));
  must(channel->send(FrameKind::kNotice, 1, 0, "", {}, kNever));
  EXPECT_TRUE(eventually([&] { return service.sessions_ended == 1; }));
  EXPECT_TRUE(fails_with(channel->round_trip(1, number(1), kNever), Errc::kUnavailable, "quota"));
  EXPECT_TRUE(log.gets("quota"));
}

TEST_P(ServerTest, AHeaderThatDoesNotParseFailsOnlyItsCall) {
  start();
  const auto channel = open_channel();
  must(channel->send(FrameKind::kCall, 1, 5, "\xff\xff", {}, kNever));
  EXPECT_TRUE(fails_with(number_in(channel->receive(kNever)), Errc::kInvalid, "malformed"));
  EXPECT_EQ(must(number_in(channel->round_trip(1, number(3), kNever))), 3U);
}

TEST_P(ServerTest, RefusesMalformedFrames) {
  start();
  for (const std::string& bytes : {frame_prefix(0, 0, 0, 0), frame_prefix(5, 0, 0, 0),
                                   frame_prefix(1, 1, 0, 0), frame_prefix(2, 0, 0, 0)}) {
    Frame answer = last_words_after(bytes);
    EXPECT_EQ(answer.id, 0U);
    EXPECT_TRUE(fails_with(number_in(std::move(answer)), Errc::kInvalid, "malformed frame"));
  }
  EXPECT_EQ(log.count("malformed frame"), 4U);
  EXPECT_TRUE(server_answers());
}

TEST_P(ServerTest, RefusesOversizedFramesBeforeTheirBodies) {
  start();
  for (const std::string& bytes :
       {frame_prefix(1, 0, kMaxFrameHeaderBytes + 1, 0), frame_prefix(1, 0, 0, 4 * kMiB + 1),
        frame_prefix(1, 0, UINT32_MAX, UINT32_MAX)}) {
    Frame answer = last_words_after(bytes);
    EXPECT_EQ(answer.id, 9U);
    EXPECT_TRUE(fails_with(number_in(std::move(answer)), Errc::kLimit, "oversized frame"));
  }
  EXPECT_EQ(log.count("oversized frame"), 3U);
  EXPECT_TRUE(server_answers());
}

TEST_P(ServerTest, CutsOffAnUnfinishedFrame) {
  start();
  const auto stream = must(connect());
  server_clock.expire_next_deadline();
  write(*stream, frame_prefix(1, 0, 0, 100));
  EXPECT_NE(read_to_end(*stream).find("not finished in time"), std::string::npos);
}

TEST_P(ServerTest, CutsOffAClientThatStopsReading) {
  start([&](const Frame& frame, Turn&, ClientLink& link) {
    const std::string megabyte(kMiB, 'x');
    server_clock.expire_next_deadline();
    link.reply_now(frame, number(0), std::vector(256, bytes_of(megabyte)));
    return Status();
  });
  const auto channel = open_channel();
  send_call(*channel, 1);
  EXPECT_TRUE(log.gets("stopped reading"));
}

TEST_P(ServerTest, CutsOffAClientThatLetsPostsPileUp) {
  start([](const Frame&, Turn&, ClientLink& link) {
    storage::StatusReply big;
    big.set_head_grant(std::string(kMiB / 2, 'x'));
    for (size_t sent = 0; sent < 4 * kMaxPostedBytes; sent += kMiB / 2) link.post_notice(2, big);
    return Status();
  });
  const auto channel = open_channel();
  send_call(*channel, 1);
  EXPECT_TRUE(log.gets("frames unread"));
}

TEST_P(ServerTest, ReapsThreadsAndDescriptors) {
  start([](const Frame& frame, Turn& turn, ClientLink& link) {
    turn.release();
    link.post_reply(frame.method, frame.id, number(7));
    return Status();
  });
  const auto count = [&](const char* path) { return must(env.disk.list(path)).size(); };
  const size_t descriptors = count("/proc/self/fd");
  const size_t threads = count("/proc/self/task");
  for (int i = 0; i < 20; ++i) ASSERT_TRUE(server_answers());
  EXPECT_TRUE(eventually([&] { return count("/proc/self/fd") <= descriptors; }));
  EXPECT_TRUE(eventually([&] { return count("/proc/self/task") <= threads; }));
}

TEST(ErrorFrame, APeerCannotClaimThatWeGaveUp) {
  EXPECT_EQ(decode_error(encode_error({Errc::kInterrupted, "text"})).code, Errc::kIo);
}

TEST(ErrorFrame, UnknownCodesAreInvalid) {
  for (const char* header : {"", "\x12text", "\x1ftext", "\x2ctext", "\xfftext"}) {
    EXPECT_EQ(decode_error(header).code, Errc::kInvalid);
  }
  for (const Errc code : {Errc::kNotFound, Errc::kReadOnly, Errc::kNotDirectory, Errc::kPastEnd}) {
    EXPECT_EQ(decode_error(encode_error({code, "text"})).code, code);
  }
}

}  // namespace
}  // namespace safius::testing
