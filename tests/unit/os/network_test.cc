#include "common/os/network.h"

#include <sys/stat.h>

#include <future>

#include "common/os/disk.h"
#include "common/os/interrupt.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"

namespace safius::testing {
namespace {

using namespace std::chrono_literals;

Endpoint at(const std::string& text) { return must(Endpoint::parse(text)); }

TEST(Endpoint, PrintsWhatItParsed) {
  for (const char* text : {"unix:/a b/c:1", "unix:s", "host.example:80", "[::1]:65535", "1.2.3.4:0",
                           "[unix]:1", "[%h0]:1"}) {
    EXPECT_EQ(at(text).str(), text);
  }
  EXPECT_EQ(at("[::1]:7").location, "::1");
}

TEST(Endpoint, RefusesOtherText) {
  for (const char* text : {"", "unix:", "unix:dir/", "host", "host:", ":80", "host:65536",
                           "host:-1", "host:8x", "::1:80", "[]:80", "a b:80", "tcp://host:80"}) {
    EXPECT_TRUE(fails_with(Endpoint::parse(text), Errc::kInvalid, "HOST:PORT")) << text;
  }
}

class StreamTest : public ::testing::TestWithParam<std::string> {
 protected:
  Endpoint endpoint() const {
    if (GetParam() == "Tcp") return at("127.0.0.1:0");
    if (GetParam() == "Unix") return at("unix:" + dir / "s");
    const std::string directory = dir / std::string(200, 'd');
    must(system_disk().make_directories(directory));
    return at("unix:" + directory + "/" + std::string(200, 's'));
  }

  TempDir dir;
  std::unique_ptr<Listener> listener = must(system_network().listen(endpoint()));
  std::unique_ptr<Stream> client = must(system_network().connect(listener->endpoint(), kNever));
  std::unique_ptr<Stream> server = must(listener->accept());
  std::array<uint8_t, 16> scratch{};
  const std::string megabyte = std::string(1 << 20, 'x');
  const std::vector<ByteView> flood = std::vector(256, bytes_of(megabyte));
};

INSTANTIATE_TEST_SUITE_P(, StreamTest, ::testing::Values("Unix", "LongPath", "Tcp"),
                         [](const auto& test) { return test.param; });

TEST_P(StreamTest, CarriesManyPiecesInOrder) {
  std::string sent(12 << 20, '\0');
  for (size_t i = 0; i < sent.size(); i += 97) sent[i] = static_cast<char>(i % 251);
  std::vector<ByteView> pieces(1);
  for (size_t i = 0; i < sent.size(); i += 4099) {
    pieces.push_back(bytes_of(std::string_view(sent).substr(i, 4099)));
  }
  auto written = std::async(std::launch::async, [&] { return client->write_all(pieces, kNever); });
  std::string received(sent.size(), '\0');
  for (MutableBytes rest = mutable_bytes_of(received); !rest.empty();) {
    rest = rest.subspan(must(server->read_some(rest, kNever)));
  }
  EXPECT_TRUE(written.get());
  EXPECT_TRUE(received == sent);
}

TEST_P(StreamTest, MissedDeadlinesFail) {
  Clock& clock = system_clock();
  const Instant deadline = clock.now() + 150ms;
  EXPECT_TRUE(fails_with(server->read_some(scratch, deadline), Errc::kUnavailable, "timed out"));
  EXPECT_GE(clock.now(), deadline);
  EXPECT_TRUE(fails_with(client->write_all(flood, deadline), Errc::kUnavailable, "timed out"));
}

TEST_P(StreamTest, WaitsAreInterrupted) {
  const InterruptScope scope([] { return true; });
  EXPECT_TRUE(fails_with(server->read_some(scratch, kNever), Errc::kInterrupted));
  EXPECT_TRUE(fails_with(client->write_all(flood, kNever), Errc::kInterrupted));
}

TEST_P(StreamTest, ShutdownEndsReadsAndWrites) {
  auto read = std::async(std::launch::async, [&] { return client->read_some(scratch, kNever); });
  auto write = std::async(std::launch::async, [&] { return client->write_all(flood, kNever); });
  std::array<uint8_t, 1> first{};
  must(server->read_some(first, kNever));
  client->shutdown();
  EXPECT_TRUE(fails_with(read.get(), Errc::kUnavailable));
  EXPECT_TRUE(fails_with(write.get(), Errc::kUnavailable));
  server->shutdown();
  EXPECT_TRUE(fails_with(server->read_some(first, kNever), Errc::kUnavailable));
}

TEST_P(StreamTest, AClosedPeerGivesAnErrorAndNoSignal) {
  server.reset();
  EXPECT_TRUE(fails_with(client->read_some(scratch, kNever), Errc::kUnavailable, "closed"));
  EXPECT_TRUE(fails_with(client->write_all(flood, kNever), Errc::kUnavailable));
}

TEST_P(StreamTest, AnEndpointHasOneListenerAndIsFreeAgainAtOnce) {
  const Endpoint used = listener->endpoint();
  auto accepted = std::async(std::launch::async, [&] {
    while (listener->accept()) continue;
  });
  EXPECT_TRUE(fails_with(system_network().listen(used), Errc::kBusy, used.str()));
  listener->shutdown();
  accepted.get();
  EXPECT_FALSE(system_disk().exists(used.location));
  listener.reset();
  EXPECT_TRUE(system_network().listen(used));
}

TEST(Network, ResolvesAHostName) {
  const auto listener = must(system_network().listen(at("localhost:0")));
  EXPECT_TRUE(system_network().connect(listener->endpoint(), kNever));
}

TEST(Network, ReplacesAnAbandonedSocketButNoOtherFile) {
  const TempDir dir;
  ASSERT_EQ(mknod((dir / "s").c_str(), S_IFSOCK | 0600, 0), 0);
  const Endpoint socket = at("unix:" + dir / "s");
  EXPECT_TRUE(fails_with(system_network().connect(socket, kNever), Errc::kUnavailable, dir / "s"));
  EXPECT_TRUE(system_network().listen(socket));

  must(replace_file(system_disk(), dir / "s", "precious"));
  EXPECT_TRUE(fails_with(system_network().listen(socket), Errc::kExists, "not a socket"));
  EXPECT_EQ(must(read_file(system_disk(), dir / "s", 100)), "precious");
}

TEST(Network, AListenerLeavesItsSuccessorsSocket) {
  const TempDir dir;
  const Endpoint socket = at("unix:" + dir / "s");
  auto first = must(system_network().listen(socket));
  must(system_disk().remove(dir / "s"));
  const auto second = must(system_network().listen(socket));
  first.reset();
  EXPECT_TRUE(system_network().connect(socket, kNever));
}

}  // namespace
}  // namespace safius::testing
