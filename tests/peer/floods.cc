// Clients that are slow, deaf or tireless.
#include <cstdio>
#include <thread>

#include "common/wire/lhash.pb.h"
#include "common/wire/storage.pb.h"
#include "tests/peer/greedy.h"

namespace safius::peer {
namespace {

using namespace std::chrono_literals;
using Streams = std::vector<std::shared_ptr<Stream>>;

constexpr size_t kFramePrefixBytes = 16;

// Keeps a stream usable after a Channel has had it.
class BorrowedStream final : public Stream {
 public:
  explicit BorrowedStream(Stream& stream) : stream_(stream) {}

  Result<size_t> read_some(MutableBytes out, Instant until) override {
    return stream_.read_some(out, until);
  }
  Status write_all(std::span<const ByteView> pieces, Instant until) override {
    return stream_.write_all(pieces, until);
  }
  void shutdown() override { stream_.shutdown(); }
  std::string peer_name() const override { return stream_.peer_name(); }

 private:
  Stream& stream_;
};

// Each mount makes lhashd's answer to STATUS longer.
Status attach_mount(Stream& stream) {
  lhash::AttachCall call;
  call.set_nonce(system_random().make<Nonce>().str());
  call.set_label(std::string(kMaxLabelBytes, 'x'));
  Channel channel(std::make_unique<BorrowedStream>(stream), 0);
  ASSIGN(const Frame frame, channel.round_trip(lhash::ATTACH, call, deadline()));
  lhash::AttachReply reply;
  return frame.parse(reply);
}

bool send_bytes(Stream& stream, std::string_view bytes, Instant until) {
  return stream.write_all(std::array{bytes_of(bytes)}, until).has_value();
}

void trickle(const Streams& streams, const std::string& frame) {
  for (const auto& stream : streams) {
    send_bytes(*stream, frame.substr(0, kFramePrefixBytes), deadline());
  }
  std::thread([streams] {
    for (;; std::this_thread::sleep_for(200ms)) {
      for (const auto& stream : streams) send_bytes(*stream, "x", deadline());
    }
  }).detach();
}

// Returns once the server has stopped reading from each, or has hung up.
void send_until_stuck(const Streams& streams, const std::string& frame) {
  std::vector<std::jthread> senders;
  senders.reserve(streams.size());
  for (const auto& stream : streams) {
    senders.emplace_back([&] {
      while (send_bytes(*stream, frame, system_clock().now() + 2s)) continue;
    });
  }
}

// Returns once each has had an answer.
Status pipeline(const Streams& streams, const std::string& frame) {
  for (const auto& stream : streams) {
    std::thread([stream, frame] {
      while (send_bytes(*stream, frame, kNever)) continue;
    }).detach();
  }
  for (const auto& stream : streams) {
    Buffer answers(kMiB);
    TRY(stream->read_some(answers.span(), deadline()));
    std::thread([stream, answers = std::move(answers)]() mutable {
      while (stream->read_some(answers.span(), kNever)) continue;
    }).detach();
  }
  return {};
}

}  // namespace

Status flood(const Profile& profile, const Peer& server, size_t count, const std::string& manner,
             const std::string& frame) {
  const bool is_lhashd = &server == &profile.lhashd;
  Streams streams;
  while (streams.size() < count) {
    auto stream = connect_secure(system_env(), profile.credentials, server, deadline());
    if (!stream) {
      report("connection", Failure(stream.error()));
      break;
    }
    streams.push_back(std::move(*stream));
    // The server counts a connection against its key only after the handshake.
    Channel channel(std::make_unique<BorrowedStream>(*streams.back()), 0);
    TRY(channel.round_trip(is_lhashd ? +lhash::STATUS : +storage::STATUS, lhash::Empty(),
                           deadline()));
    if (manner == "deaf" && is_lhashd) TRY(attach_mount(*streams.back()));
  }
  if (manner == "trickle") trickle(streams, frame);
  if (manner == "deaf") send_until_stuck(streams, frame);
  if (manner == "pipeline") TRY(pipeline(streams, frame));
  fmt::print("ready\t{}\n", streams.size());
  std::fflush(stdout);
  while (true) std::this_thread::sleep_for(1h);
}

}  // namespace safius::peer
