#include "common/statements/statement.h"
#include "common/wire/refusal_log.h"
#include "common/wire/tls.h"
#include "tests/unit/wire/wire_test.h"

namespace safius::testing {
namespace {

std::string handshake_message(std::string_view body, uint8_t step = 1) {
  return ByteWriter().put(step).put(static_cast<uint16_t>(body.size())).append(body).take();
}

std::string read_bytes(Stream& stream, size_t size) {
  std::string bytes(size, '\0');
  for (MutableBytes rest = mutable_bytes_of(bytes); !rest.empty();) {
    rest = rest.subspan(must(stream.read_some(rest, kNever)));
  }
  return bytes;
}

class HandshakeTest : public WireTest {
 protected:
  // Ready for the first handshake message.
  std::unique_ptr<Stream> connect_transport() {
    if (GetParam() == Endpoint::Kind::kUnix) return connect_plain();
    return must(start_tls(connect_plain(), user.identity, {peer.key}, kNever)).stream;
  }
};
ON_BOTH_TRANSPORTS(HandshakeTest);

TEST_P(HandshakeTest, TheServerLearnsTheClientsKey) {
  start();
  ASSERT_TRUE(server_answers());
  EXPECT_EQ(service.links().at(0)->key(), user.identity.public_key());
}

TEST_P(HandshakeTest, RefusesAWrongServerKey) {
  start();
  peer.key = Identity::generate(env.random).public_key();
  EXPECT_TRUE(fails_with(connect(), Errc::kDenied,
                         "wrong server key: it shows " + host.identity.public_key().hex()));
  EXPECT_TRUE(log.gets("server key"));
}

TEST_P(HandshakeTest, RefusesAnUnknownPeer) {
  start();
  user.identity = Identity::generate(env.random);
  EXPECT_TRUE(fails_with(connect(), Errc::kDenied, "the key is not registered"));
  EXPECT_TRUE(log.gets("the key is not registered"));
}

TEST_P(HandshakeTest, RefusesAnotherSite) {
  start();
  user.site = env.random.make<SiteId>();
  EXPECT_TRUE(fails_with(connect(), Errc::kDenied, "another site"));
  EXPECT_TRUE(log.gets("another site"));
}

TEST_P(HandshakeTest, RefusesAnUnknownVersion) {
  start();
  const auto stream = connect_transport();
  write(*stream, handshake_message(ByteWriter().put(Kind::kHandshake).put(uint16_t{99}).take()));
  const Error refusal = decode_error(read_to_end(*stream).substr(3));
  EXPECT_TRUE(fails_with(Status(Failure(refusal)), Errc::kUnsupported, "version 99"));
  EXPECT_TRUE(log.gets("version 99"));
}

TEST_P(HandshakeTest, SurvivesGarbage) {
  start();
  const std::vector<std::string> garbage = {"GET / HTTP/1.1\r\n\r\n", std::string(500, '\0'),
                                            std::string(500, '\xff'), handshake_message("SHSH"),
                                            handshake_message(std::string(1024, 'x'))};
  for (const std::string& bytes : garbage) {
    for (const auto& stream : {connect_plain(), connect_transport()}) {
      write(*stream, bytes);
      read_to_end(*stream);
    }
  }
  EXPECT_TRUE(eventually([&] { return log.count("refused a connection") == 2 * garbage.size(); }));
  EXPECT_TRUE(server_answers());
}

TEST_P(HandshakeTest, DropsASilentPeer) {
  start();
  server_clock.expire_next_deadline();
  EXPECT_EQ(read_to_end(*connect_plain()), "");
  EXPECT_TRUE(log.gets("timed out"));
}

TEST_P(HandshakeTest, SilentPeersDoNotKeepOthersOut) {
  limits.max_handshakes = 2;
  start();
  const std::array silent{connect_plain(), connect_plain()};
  EXPECT_TRUE(server_answers());
  EXPECT_EQ(read_to_end(*silent[0]), "");
  EXPECT_TRUE(log.gets("displaced"));
}

TEST_P(HandshakeTest, AFullServerSaysSoAndRecovers) {
  limits.max_connections = 1;
  start();
  auto first = must(connect());
  EXPECT_TRUE(fails_with(connect(), Errc::kUnavailable, "limit of 1 connections"));
  first.reset();
  EXPECT_TRUE(eventually([&] { return connect().has_value(); }));
}

TEST_P(HandshakeTest, TriesEndpointsInOrder) {
  start();
  peer.endpoints.insert(peer.endpoints.begin(), {Endpoint::Kind::kUnix, dir / "absent"});
  EXPECT_TRUE(server_answers());
  peer.endpoints.pop_back();
  EXPECT_TRUE(fails_with(connect(), Errc::kUnavailable, "storaged: cannot connect to unix:"));
}

TEST_P(HandshakeTest, TheClientGivesUpOnASilentServer) {
  const auto listener = must(env.network.listen(free_endpoint()));
  peer.endpoints = {listener->endpoint()};
  const Instant deadline = env.clock.now() + std::chrono::milliseconds(50);
  EXPECT_TRUE(
      fails_with(connect_secure(env, user, peer, deadline), Errc::kUnavailable, "timed out"));
}

TEST_P(HandshakeTest, TheClientNamesAForeignServer) {
  const auto listener = must(env.network.listen(free_endpoint()));
  peer.endpoints = {listener->endpoint()};
  auto connected = in_background([&] { return connect(); });
  const auto stream = must(listener->accept());
  write(*stream, "SSH-2.0-Something\r\n");
  EXPECT_TRUE(fails_with(connected.get(), Errc::kUnsupported, "handshake"));
}

// These speak the handshake from its description in docs/wire.md.
class ChallengeTest : public WireTest {
 protected:
  std::string sign(const Identity& signer, uint8_t role, std::string_view client_challenge,
                   std::string_view server_challenge) {
    ByteWriter transcript = start_layout(Kind::kHandshake, host.site);
    transcript.put(role).put(user.identity.public_key()).put(peer.key);
    return signer.sign(transcript.append(client_challenge).append(server_challenge).view()).str();
  }

  // `prove` is given the server's challenge. Gives the first byte of the server's verdict.
  int try_proof(const std::function<std::string(const std::string&)>& prove) {
    const auto stream = connect_plain();
    ByteWriter hello = start_layout(Kind::kHandshake, host.site);
    write(*stream,
          handshake_message(hello.put(user.identity.public_key()).append(challenge).take()));
    write(*stream, handshake_message(prove(read_bytes(*stream, 3 + 128).substr(3 + 32, 32))));
    return read_bytes(*stream, 1)[0];
  }

  const std::string challenge = random_bytes(32);
};
INSTANTIATE_TEST_SUITE_P(, ChallengeTest, ::testing::Values(Endpoint::Kind::kUnix));

TEST_P(ChallengeTest, OnlyAFreshProofByTheClientPasses) {
  start();
  std::string good;
  EXPECT_EQ(try_proof([&](auto& fresh) { return good = sign(user.identity, 1, challenge, fresh); }),
            1);
  EXPECT_EQ(try_proof([&](auto&) { return good; }), 2);
  EXPECT_EQ(try_proof([&](auto& fresh) { return sign(host.identity, 1, challenge, fresh); }), 2);
  EXPECT_EQ(try_proof([&](auto& fresh) { return sign(user.identity, 2, challenge, fresh); }), 2);
  EXPECT_EQ(try_proof([&](auto&) { return std::string("short"); }), 2);
}

TEST_P(ChallengeTest, AServerMustSignTheClientsChallenge) {
  const auto listener = must(env.network.listen(free_endpoint()));
  peer.endpoints = {listener->endpoint()};
  auto connected = in_background([&] { return connect(); });
  const auto stream = must(listener->accept());
  write(*stream, handshake_message(peer.key.str() + challenge +
                                   sign(host.identity, 2, random_bytes(32), challenge)));
  EXPECT_TRUE(fails_with(connected.get(), Errc::kDenied, "did not prove"));
}

// Can alter what is written through it, and keeps a copy.
class Wiretap final : public Stream {
 public:
  explicit Wiretap(std::unique_ptr<Stream> inner) : inner_(std::move(inner)) {}

  Result<size_t> read_some(MutableBytes out, Instant deadline) override {
    return inner_->read_some(out, deadline);
  }
  Status write_all(std::span<const ByteView> pieces, Instant deadline) override {
    last_write.clear();
    for (const ByteView piece : pieces) last_write += chars_of(piece);
    if (alter) last_write.back() ^= 1;
    return inner_->write_all(std::array{bytes_of(last_write)}, deadline);
  }
  void shutdown() override { inner_->shutdown(); }
  std::string peer_name() const override { return inner_->peer_name(); }

  bool alter = false;
  std::string last_write;

 private:
  std::unique_ptr<Stream> inner_;
};

class TlsTest : public WireTest {
 protected:
  void SetUp() override {
    const auto listener = must(env.network.listen(free_endpoint()));
    auto tapped =
        std::make_unique<Wiretap>(must(env.network.connect(listener->endpoint(), kNever)));
    tap = tapped.get();
    auto accepted = in_background([&] {
      return start_tls(must(listener->accept()), host.identity, {.records_per_key = 5}, kNever);
    });
    near = must(start_tls(std::move(tapped), user.identity, {peer.key, 3}, kNever)).stream;
    far = must(accepted.get()).stream;
  }

  Wiretap* tap = nullptr;
  std::unique_ptr<Stream> near;
  std::unique_ptr<Stream> far;
};
INSTANTIATE_TEST_SUITE_P(, TlsTest, ::testing::Values(Endpoint::Kind::kTcp));

TEST_P(TlsTest, HidesBytesAndDetectsChanges) {
  write(*near, "a secret");
  EXPECT_EQ(tap->last_write.find("a secret"), std::string::npos);
  tap->alter = true;
  write(*near, "altered");
  EXPECT_EQ(read_to_end(*far), "a secret");
}

TEST_P(TlsTest, ChangesKeysWhileBothSidesWrite) {
  const std::string up = random_bytes(8 * kMiB + 1);
  const std::string down = random_bytes(8 * kMiB - 1);
  auto sent_up = in_background([&] { write(*near, up); });
  auto sent_down = in_background([&] { write(*far, down); });
  auto received_up = in_background([&] { return read_bytes(*far, up.size()); });
  EXPECT_TRUE(read_bytes(*near, down.size()) == down);
  EXPECT_TRUE(received_up.get() == up);
}

TEST(RefusalLog, CountsWhatItLeavesOutOfAFlood) {
  const CapturedLog log;
  constexpr size_t kFlood = 100'000;
  {
    RefusalLog refusals(system_clock());
    for (size_t i = 0; i < kFlood; ++i) refusals.write("no entry");
  }
  EXPECT_GE(log.count("no entry"), size_t{RefusalLog::kBurstLines});
  EXPECT_LT(log.count("no entry"), kFlood / 10);
  EXPECT_GT(log.count("more refusals"), 0U);
}

}  // namespace
}  // namespace safius::testing
