// What a peer sends: frames, handshakes, and storaged's answers to loads.
#include "common/wire/channel.h"
#include "common/wire/secure.h"
#include "common/wire/storage.pb.h"
#include "nbd_volmgr/blocks/load_check.h"
#include "tests/fuzz/cast.h"
#include "tests/fuzz/target.h"

namespace safius::fuzz {
namespace {

constexpr size_t kPayloadLimit = 48 * kKiB;

// A peer that says `said`, at most `step` bytes at a time, and then hangs up.
struct Script {
  std::string_view said;
  size_t step = SIZE_MAX;
  std::string heard;
};

class ScriptedStream final : public Stream {
 public:
  explicit ScriptedStream(Script& script) : script_(script) {}

  Result<size_t> read_some(MutableBytes out, Instant /*deadline*/) override {
    if (script_.said.empty()) return fail(Errc::kUnavailable, "the peer hung up");
    const size_t count = std::min({out.size(), script_.said.size(), script_.step});
    std::memcpy(out.data(), script_.said.data(), count);
    script_.said.remove_prefix(count);
    return count;
  }
  Status write_all(std::span<const ByteView> pieces, Instant /*deadline*/) override {
    for (const ByteView piece : pieces) script_.heard += chars_of(piece);
    return {};
  }
  void shutdown() override {}
  std::string peer_name() const override { return "a script"; }

 private:
  Script& script_;
};

class ScriptedNetwork final : public Network {
 public:
  explicit ScriptedNetwork(Script& script) : script_(script) {}

  Env env() { return {system_disk(), *this, system_clock(), fixed_random}; }
  Result<std::unique_ptr<Stream>> connect(const Endpoint&, Instant /*deadline*/) override {
    return std::make_unique<ScriptedStream>(script_);
  }
  Result<std::unique_ptr<Listener>> listen(const Endpoint&) override {
    return fail(Errc::kUnsupported, "a script does not listen");
  }

 private:
  Script& script_;
};

Channel channel_to(Script& script) {
  return {std::make_unique<ScriptedStream>(script), kPayloadLimit};
}

std::string framed(FrameKind kind, uint16_t method, uint32_t id, std::string_view header,
                   ByteView payload = {}) {
  Script sink;
  sure(channel_to(sink).send(kind, method, id, header, {&payload, 1}, kNever));
  return sink.heard;
}

// However the stream is cut up, each frame that is received would be sent as the same bytes.
bool check_frames(std::string_view input) {
  const size_t step = take_byte(input);
  Script peer{input, 1 + step * step};
  Channel channel = channel_to(peer);
  std::string_view rest = input;
  for (Result<Frame> frame = channel.receive(kNever); accepted(frame);
       frame = channel.receive(kNever)) {
    INVARIANT(frame->payload.size() <= kPayloadLimit);
    const std::string again =
        framed(frame->kind, frame->method, frame->id, frame->header, frame->payload.view());
    INVARIANT(rest.starts_with(again));
    rest.remove_prefix(again.size());

    accepted(check_not_dismissed(*frame));
    storage::StoreCall call;
    const Status parsed = frame->parse(call);
    INVARIANT(accepted(parsed) ? frame->kind != FrameKind::kError
                               : parsed.error().code != Errc::kInterrupted);
  }
  return rest.size() < input.size();
}

bool check_reply(std::string_view input) {
  Script server{input};
  const auto reply = channel_to(server).round_trip(storage::LOAD, storage::LoadCall(), kNever);
  if (!accepted(reply)) return false;
  INVARIANT(reply->id == 1 && reply->method == storage::LOAD);
  INVARIANT(reply->kind == FrameKind::kReply || reply->kind == FrameKind::kError);
  return true;
}

bool client_trusts(Script& server) {
  ScriptedNetwork network(server);
  const Peer peer{"storaged", {{.location = "script"}}, kServers.storaged};
  return accepted(connect_secure(network.env(), {kSite, kAlice}, peer, kNever));
}

bool server_admits(Script& client) {
  ScriptedNetwork network(client);
  return accepted(accept_secure(
      network.env(), {kSite, kStoraged}, std::make_unique<ScriptedStream>(client),
      Endpoint::Kind::kUnix, [](const PublicKey&) { return Status(); }, kNever));
}

struct Handshake {
  std::string client_says;
  std::string server_says;
};

// The challenges are fixed, so each side can be run again with more of what the other said.
const Handshake& genuine_handshake() {
  static const Handshake handshake = [] {
    Handshake so_far;
    for (int round = 0; round < 2; ++round) {
      Script server{so_far.server_says};
      client_trusts(server);
      Script client{server.heard};
      server_admits(client);
      so_far = {server.heard, client.heard};
    }
    return so_far;
  }();
  return handshake;
}

// Without a private key, no other bytes get through.
template <bool (*shake)(Script&), std::string Handshake::*genuine>
bool check_handshake(std::string_view input) {
  Script peer{input};
  const bool is_through = shake(peer);
  INVARIANT(is_through == input.starts_with(genuine_handshake().*genuine));
  return is_through;
}

const std::string kLongBlock = testing::noise(kChunkBytes + 40, 1);
const std::string kShortBlock = testing::noise(40, 2);

std::string load_reply(std::initializer_list<size_t> sizes) {
  storage::LoadReply reply;
  for (const size_t size : sizes) {
    reply.add_outcomes(storage::LoadReply::FOUND);
    reply.add_sizes(static_cast<uint32_t>(size));
  }
  return reply.SerializeAsString();
}

// Only the bytes that were stored pass, whole or in chunks.
bool check_load(std::string_view input) {
  static const std::array blocks{block_of(kLongBlock), block_of(kShortBlock),
                                 block_of(kShortBlock)};
  const auto parts = parts_of(input, 2);
  storage::LoadReply reply;
  if (!reply.ParseFromString(std::string(parts[0]))) return false;

  const auto damage =
      check_loaded_blocks(kSite, std::span(blocks).subspan(1), reply, bytes_of(parts[1]));
  const bool is_whole = accepted(damage) && damage->empty();
  INVARIANT(!is_whole || parts[1] == kShortBlock + kShortBlock);

  const auto chunk = check_loaded_chunks(kSite, blocks[0], 1, 1, reply, bytes_of(parts[1]));
  INVARIANT(!accepted(chunk) || chars_of(*chunk) == kLongBlock.substr(kChunkBytes));
  return is_whole || chunk;
}

std::string last_chunk_with_digests() {
  const ByteView block = bytes_of(kLongBlock);
  ByteWriter payload;
  for (const Digest& digest : digest_chunks({&block, 1})) payload.put(digest);
  return payload.append(block.subspan(kChunkBytes)).take();
}

}  // namespace

Target frames_target() {
  storage::StoreCall store;
  store.set_addresses(block_of("block").address.str());
  store.add_sizes(5);
  const std::string call =
      framed(FrameKind::kCall, storage::STORE, 1, store.SerializeAsString(), bytes_of("block"));
  const std::string error = encode_error({Errc::kNoSpace, "the store is full"});
  return {
      {check_frames,
       {tagged(2, call + call), tagged(255, framed(FrameKind::kError, 0, 0, error) + call)}},
      {check_reply,
       {framed(FrameKind::kReply, storage::LOAD, 1, load_reply({5}), bytes_of("block")),
        framed(FrameKind::kError, storage::LOAD, 1, error)}},
      {check_handshake<client_trusts, &Handshake::server_says>, {genuine_handshake().server_says}},
      {check_handshake<server_admits, &Handshake::client_says>, {genuine_handshake().client_says}},
      {check_load,
       {joined({load_reply({kShortBlock.size(), kShortBlock.size()}), kShortBlock + kShortBlock}),
        joined({load_reply({kLongBlock.size()}), last_chunk_with_digests()})}},
  };
}

}  // namespace safius::fuzz
