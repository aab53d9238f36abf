// Stores random blocks one after another, and prints the nanoseconds from the start of sealing each
// until storaged has answered for it. With synchronous signing that includes its grant.
#include <condition_variable>
#include <csignal>
#include <cstdio>
#include <mutex>

#include "common/wire/storage.pb.h"
#include "nbd_volmgr/fileserver.h"
#include "nbd_volmgr/people/filegroup_calls.h"

namespace safius {
namespace {

constexpr size_t kFrameHeadBytes = 16;

// The fileserver never waits for the answer to a store, so this overhears it on the way in.
class OverheardNetwork final : public Network {
 public:
  explicit OverheardNetwork(const Peer& storaged) : storaged_(storaged.endpoints.front().str()) {}

  // For the connections made so far, which must be between two frames.
  void start_listening() { listened_links_ = links_.load(); }
  void await_answers(uint64_t count) {
    std::unique_lock lock(mutex_);
    answered_.wait(lock, [&] { return answers_ >= count; });
  }

  Result<std::unique_ptr<Stream>> connect(const Endpoint& endpoint, Instant deadline) override {
    ASSIGN(auto stream, system_network().connect(endpoint, deadline));
    if (endpoint.str() != storaged_) return stream;
    return std::make_unique<Link>(*this, std::move(stream));
  }
  Result<std::unique_ptr<Listener>> listen(const Endpoint& endpoint) override {
    return system_network().listen(endpoint);
  }

 private:
  class Link final : public Stream {
   public:
    Link(OverheardNetwork& network, std::unique_ptr<Stream> stream)
        : network_(network), stream_(std::move(stream)), number_(++network.links_) {}

    Result<size_t> read_some(MutableBytes out, Instant deadline) override {
      ASSIGN(const size_t count, stream_->read_some(out, deadline));
      if (number_ <= network_.listened_links_) overhear(out.first(count));
      return count;
    }
    Status write_all(std::span<const ByteView> pieces, Instant deadline) override {
      return stream_->write_all(pieces, deadline);
    }
    void shutdown() override { stream_->shutdown(); }
    std::string peer_name() const override { return stream_->peer_name(); }

   private:
    void overhear(ByteView bytes) {
      heard_.append(chars_of(bytes));
      while (heard_.size() >= kFrameHeadBytes) {
        ByteReader head(heard_);
        const auto kind = head.get<FrameKind>();
        head.get<uint8_t>();
        const auto method = head.get<uint16_t>();
        head.get<uint32_t>();
        const size_t header_bytes = head.get<uint32_t>();
        const size_t frame_bytes = kFrameHeadBytes + header_bytes + head.get<uint32_t>();
        if (heard_.size() < frame_bytes) return;
        heard_.erase(0, frame_bytes);
        INVARIANT(kind != FrameKind::kError);
        if (method == storage::STORE) network_.count_answer();
      }
    }

    OverheardNetwork& network_;
    const std::unique_ptr<Stream> stream_;
    const uint64_t number_;
    std::string heard_;
  };

  void count_answer() {
    {
      const std::lock_guard lock(mutex_);
      ++answers_;
    }
    answered_.notify_one();
  }

  const std::string storaged_;
  std::atomic<uint64_t> links_ = 0;
  std::atomic<uint64_t> listened_links_ = 0;
  std::mutex mutex_;
  std::condition_variable answered_;
  uint64_t answers_ = 0;
};

// The baseline. Nobody signs for its blocks, so storaged never syncs or indexes them.
class UnsignedSink final : public BlockSink {
 public:
  Status open(const Env& env, const Profile& profile) {
    ASSIGN(auto stream, connect_secure(env, profile.credentials, profile.storaged, kNever));
    storaged_ =
        std::make_unique<RpcClient>(env, std::move(stream), kMaxStoragePayloadBytes,
                                    RpcClient::Handlers{[](const Frame&) {}, [](const Error&) {}});
    storage::OpenStreamCall call;
    call.set_nonce(env.random.make<Nonce>().str());
    storage::OpenStreamReply reply;
    return storaged_->call(storage::OPEN_STREAM, call, reply);
  }

  void store(std::shared_ptr<const BlockGroup> group, Reuse) override {
    storage::StoreCall call;
    call.set_addresses(group->blocks.front().address.str());
    call.add_sizes(group->blocks.front().size);
    storaged_->start(storage::STORE, call, {{group->bytes.view()}, group},
                     [](const Result<Frame>&) {});
  }
  Status await_if_synchronous() override { return {}; }
  size_t max_group_blocks() const override { return 1; }

 private:
  std::unique_ptr<RpcClient> storaged_;
};

Result<std::vector<Duration>> time_stores(Sealer& sealer, OverheardNetwork& network,
                                          const Owner& owner, size_t count) {
  std::vector<Duration> times;
  times.reserve(count);
  Buffer bytes(kChunkBytes);
  system_random().fill(bytes.span());
  const Plaintext block{owner, bytes.view()};
  network.start_listening();
  while (times.size() < count) {
    const Instant started = system_clock().now();
    sealer.seal({&block, 1}, Reuse::kUnlikely);
    TRY(sealer.await_if_synchronous());
    network.await_answers(times.size() + 1);
    times.push_back(system_clock().now() - started);
  }
  return times;
}

Status measure(std::span<const std::string> arguments) {
  const std::string mode = arguments.size() == 3 ? arguments[1] : "";
  if (mode != "none" && mode != "async" && mode != "sync") {
    return fail(Errc::kInvalid, "usage: safius-bench-stores PROFILE none|async|sync COUNT");
  }
  ASSIGN(Profile profile, Profile::load(system_disk(), arguments[0]));
  profile.settings.synchronous_signing = mode == "sync";
  OverheardNetwork network(profile.storaged);
  const Env env{system_disk(), network, system_clock(), system_random()};
  ASSIGN(const auto fileserver, Fileserver::start(env, profile, "safius-bench-stores"));
  ASSIGN(const Filegroup share, find_filegroup(fileserver->lhashd, std::string(kMainShare)));

  UnsignedSink sink;
  TRY(sink.open(env, profile));
  Sealer baseline(profile.credentials.site, env.random, sink,
                  [](FilegroupId) { return Codec::kNone; });
  ASSIGN(const auto times, time_stores(mode == "none" ? baseline : fileserver->sealer, network,
                                       {share.top, share.id}, std::stoul(arguments[2])));
  for (const Duration time : times) fmt::print("{}\n", std::chrono::nanoseconds(time).count());
  return fileserver->stream.await_granted(fileserver->stream.stores_submitted());
}

}  // namespace
}  // namespace safius

int main(int argc, char** argv) {
  std::signal(SIGPIPE, SIG_IGN);
  const safius::Status status = safius::measure(std::vector<std::string>(argv + 1, argv + argc));
  if (!status) fmt::print(stderr, "safius-bench-stores: {}\n", status.error().message);
  return status ? safius::kExitSuccess : safius::kExitFailure;
}
