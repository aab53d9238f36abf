#include "common/wire/secure.h"

#include <array>

#include "common/codec.h"
#include "common/os/interrupt.h"
#include "common/statements/statement.h"
#include "common/text.h"
#include "common/wire/channel.h"
#include "common/wire/tls.h"

// docs/wire.md gives the messages.
namespace safius {
namespace {

using Challenge = FixedBytes<struct ChallengeTag, 32>;
using Admit = std::function<Status(const PublicKey&)>;

constexpr size_t kMaxMessageBytes = 1024;

enum class Role : uint8_t { kClient = 1, kServer = 2 };
enum class Step : uint8_t { kProceed = 1, kRefuse = 2 };

struct Transcript {
  SiteId site;
  PublicKey client_key;
  PublicKey server_key;
  Challenge client_challenge;
  Challenge server_challenge;

  std::string signed_by(Role role) const {
    ByteWriter writer = start_layout(Kind::kHandshake, site);
    writer.put(role).put(client_key).put(server_key).put(client_challenge).put(server_challenge);
    return writer.take();
  }
};

Failure foreign_protocol() {
  return fail(Errc::kUnsupported, "the peer did not send a SAFIUS handshake");
}

// One side's handshake messages. It reads no byte past them.
class Dialogue {
 public:
  Dialogue(Stream& stream, Role role, Instant deadline)
      : stream_(stream), role_(role), deadline_(deadline) {}

  Status say(ByteView body) { return send(Step::kProceed, body); }

  Result<std::string> hear() {
    std::array<uint8_t, sizeof(Step) + sizeof(uint16_t)> prefix{};
    TRY(read_exactly(prefix));
    ByteReader reader(prefix);
    const auto step = reader.get<Step>();
    const size_t size = reader.get<uint16_t>();
    if ((step != Step::kProceed && step != Step::kRefuse) || size > kMaxMessageBytes) {
      return foreign_protocol();
    }
    std::string body(size, '\0');
    TRY(read_exactly(mutable_bytes_of(body)));
    if (step == Step::kProceed) return body;
    over_ = true;
    return refusal(decode_error(body));
  }

  // Tells the peer why the handshake failed, if it may still be listening.
  void refuse(const Error& error) {
    if (over_) return;
    const std::string body = encode_error(error).substr(0, kMaxMessageBytes);
    (void)send(Step::kRefuse, bytes_of(body));
  }

 private:
  Status send(Step step, ByteView body) {
    ByteWriter message;
    message.put(step).put(static_cast<uint16_t>(body.size())).append(body);
    Status sent = stream_.write_all(std::array{message.view()}, deadline_);
    over_ = !sent;
    return sent;
  }

  Status read_exactly(MutableBytes rest) {
    while (!rest.empty()) {
      const Result<size_t> count = stream_.read_some(rest, deadline_);
      over_ = !count;
      TRY(count);
      rest = rest.subspan(*count);
    }
    return {};
  }

  // The peer may not have proved who it is, so it does not get to choose from all the codes.
  Failure refusal(const Error& reason) const {
    const bool keep = reason.code == Errc::kUnavailable || reason.code == Errc::kUnsupported;
    return fail(keep ? reason.code : Errc::kDenied, "the {} refused: {}",
                role_ == Role::kClient ? "server" : "client", reason.message);
  }

  Stream& stream_;
  Role role_;
  Instant deadline_;
  bool over_ = false;
};

Status check_hello(ByteReader& hello, const SiteId& site) {
  const auto kind = hello.get<Kind>();
  const auto version = hello.get<uint16_t>();
  if (!hello.ok() || kind != Kind::kHandshake) return foreign_protocol();
  if (version != kFormatVersion) {
    return fail(Errc::kUnsupported,
                "unknown protocol version {}: the server speaks version {}; upgrade the older side",
                version, kFormatVersion);
  }
  const auto wanted = hello.get<SiteId>();
  if (!hello.ok()) return foreign_protocol();
  if (wanted != site) {
    return fail(Errc::kDenied,
                "the client belongs to another site, {}, and the server to {}; check the endpoint",
                wanted.hex(), site.hex());
  }
  return {};
}

Status await_welcome(Dialogue& dialogue) {
  ASSIGN(const std::string welcome, dialogue.hear());
  return welcome.empty() ? Status() : foreign_protocol();
}

Status greet_over_tls(Dialogue& dialogue, const SiteId& site) {
  TRY(dialogue.say(start_layout(Kind::kHandshake, site).view()));
  return await_welcome(dialogue);
}

Result<PublicKey> hear_over_tls(Dialogue& dialogue, const SiteId& site, const PublicKey& proved) {
  ASSIGN(const std::string hello, dialogue.hear());
  ByteReader reader(hello);
  TRY(check_hello(reader, site));
  if (!reader.finished()) return foreign_protocol();
  return proved;
}

Status greet_with_challenge(Dialogue& dialogue, const Credentials& self, const PublicKey& pinned,
                            Random& random) {
  Transcript transcript{.site = self.site,
                        .client_key = self.identity.public_key(),
                        .client_challenge = random.make<Challenge>()};
  ByteWriter hello = start_layout(Kind::kHandshake, self.site);
  TRY(dialogue.say(hello.put(transcript.client_key).put(transcript.client_challenge).view()));

  ASSIGN(const std::string answer, dialogue.hear());
  ByteReader reader(answer);
  transcript.server_key = reader.get<PublicKey>();
  transcript.server_challenge = reader.get<Challenge>();
  const auto signature = reader.get<Signature>();
  if (!reader.finished()) return foreign_protocol();
  if (transcript.server_key != pinned) return wrong_server_key(transcript.server_key, pinned);
  if (!verify_signature(pinned, bytes_of(transcript.signed_by(Role::kServer)), signature)) {
    return fail(Errc::kDenied, "the server did not prove that it holds the key {}", pinned.hex());
  }

  TRY(dialogue.say(self.identity.sign(bytes_of(transcript.signed_by(Role::kClient))).view()));
  return await_welcome(dialogue);
}

Result<PublicKey> hear_with_challenge(Dialogue& dialogue, const Credentials& self, Random& random) {
  ASSIGN(const std::string hello, dialogue.hear());
  ByteReader reader(hello);
  TRY(check_hello(reader, self.site));
  Transcript transcript{.site = self.site,
                        .server_key = self.identity.public_key(),
                        .server_challenge = random.make<Challenge>()};
  transcript.client_key = reader.get<PublicKey>();
  transcript.client_challenge = reader.get<Challenge>();
  if (!reader.finished()) return foreign_protocol();

  ByteWriter answer;
  answer.put(transcript.server_key).put(transcript.server_challenge);
  answer.put(self.identity.sign(bytes_of(transcript.signed_by(Role::kServer))));
  TRY(dialogue.say(answer.view()));

  ASSIGN(const std::string proof, dialogue.hear());
  const std::optional<Signature> signature = Signature::parse(proof);
  if (!signature || !verify_signature(transcript.client_key,
                                      bytes_of(transcript.signed_by(Role::kClient)), *signature)) {
    return fail(Errc::kDenied, "the client did not prove that it holds the key {}",
                transcript.client_key.hex());
  }
  return transcript.client_key;
}

Result<std::unique_ptr<Stream>> shake_hands(const Env& env, const Credentials& self,
                                            std::unique_ptr<Stream> stream, Endpoint::Kind kind,
                                            const PublicKey& pinned, Instant deadline) {
  const bool tls = kind == Endpoint::Kind::kTcp;
  if (tls) {
    ASSIGN(SecureStream secure, start_tls(std::move(stream), self.identity, {pinned}, deadline));
    stream = std::move(secure.stream);
  }
  Dialogue dialogue(*stream, Role::kClient, deadline);
  const Status greeted = tls ? greet_over_tls(dialogue, self.site)
                             : greet_with_challenge(dialogue, self, pinned, env.random);
  if (greeted) return stream;
  dialogue.refuse(greeted.error());
  return Failure(greeted.error());
}

// Gives each endpoint `patience` at most. `may_improve` is set if one was there, or might have
// been.
Result<std::unique_ptr<Stream>> try_endpoints(const Env& env, const Credentials& self,
                                              const Peer& server, Instant deadline,
                                              Duration patience, bool& may_improve) {
  Errc code = Errc::kUnavailable;
  std::string reasons;
  size_t untried = server.endpoints.size();
  for (const Endpoint& endpoint : server.endpoints) {
    Instant own_deadline = share_of_time(env.clock, deadline, untried--);
    if (server.endpoints.size() > 1)
      own_deadline = std::min(own_deadline, env.clock.now() + patience);
    auto stream = env.network.connect(endpoint, own_deadline);
    may_improve = may_improve || stream || env.clock.now() >= own_deadline;
    if (stream) {
      stream = shake_hands(env, self, std::move(*stream), endpoint.kind, server.key, own_deadline);
      if (!stream) stream = fail(stream.error(), "handshake with " + printable(endpoint.str()));
    }
    if (stream || stream.error().code == Errc::kInterrupted) return stream;
    if (code == Errc::kUnavailable) code = stream.error().code;
    if (!reasons.empty()) reasons += "; ";
    reasons += stream.error().message;
  }
  return fail(code, "{}: {}", server.name, reasons);
}

}  // namespace

Result<std::unique_ptr<Stream>> connect_secure(const Env& env, const Credentials& self,
                                               const Peer& server, Instant deadline) {
  if (server.endpoints.empty()) return fail(Errc::kInvalid, "{} has no endpoint", server.name);
  // Several endpoints may be a group that is about to have a leader, and one of them may be silent.
  constexpr Duration kFirstPatience = std::chrono::seconds(1);
  constexpr Duration kPause = std::chrono::milliseconds(250);
  const Instant start = env.clock.now();
  const Instant last_round = std::min(deadline - kFirstPatience, start + std::chrono::seconds(10));
  while (true) {
    bool may_improve = false;
    auto stream = try_endpoints(env, self, server, deadline,
                                kFirstPatience + (env.clock.now() - start) / 2, may_improve);
    if (stream || stream.error().code != Errc::kUnavailable || !may_improve ||
        server.endpoints.size() == 1 || env.clock.now() >= last_round) {
      return stream;
    }
    env.clock.sleep_for(kPause);
    TRY(InterruptScope::check());
  }
}

Result<SecureStream> accept_secure(const Env& env, const Credentials& self,
                                   std::unique_ptr<Stream> stream, Endpoint::Kind kind,
                                   const Admit& admit, Instant deadline) {
  SecureStream secure{std::move(stream)};
  const bool tls = kind == Endpoint::Kind::kTcp;
  if (tls) {
    ASSIGN(secure, start_tls(std::move(secure.stream), self.identity, {}, deadline));
  }
  Dialogue dialogue(*secure.stream, Role::kServer, deadline);
  const Result<PublicKey> client = tls ? hear_over_tls(dialogue, self.site, secure.peer)
                                       : hear_with_challenge(dialogue, self, env.random);
  if (const Status admitted = client.and_then(admit); !admitted) {
    dialogue.refuse(admitted.error());
    return Failure(admitted.error());
  }
  TRY(dialogue.say({}));
  secure.peer = *client;
  return secure;
}

}  // namespace safius
