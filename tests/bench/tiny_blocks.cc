// Stores tiny blocks in full batches, as the administrator and in the share `main`, and hands the
// receipts to lhashd. No file refers to the blocks.
#include <csignal>
#include <cstdio>

#include "common/crypto/hash.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/storage.pb.h"
#include "tests/peer/peer.h"

namespace safius::peer {
namespace {

constexpr uint32_t kTinyBlockBytes = 32;
constexpr size_t kChurnedBlocks = 8;
constexpr std::string_view kTinyBlocksUsage =
    "usage: safius-bench-blocks PROFILE fill|churn COUNT\n"
    "fill stores COUNT new blocks. churn makes COUNT stores and frees of the same eight.";

class TinyBlocks {
 public:
  TinyBlocks(const SiteId& site, StoreStream& stream, Connection& lhashd)
      : site_(site), stream_(stream), lhashd_(lhashd) {}

  Status fill(uint64_t count) {
    for (uint64_t done = 0; done < count; ++done) {
      if (done % kMaxBlocksPerMessage == 0) {
        TRY(upload(random_blocks(std::min<uint64_t>(count - done, kMaxBlocksPerMessage))));
      }
      TRY(add(OperationKind::kStore, uploaded_[done % kMaxBlocksPerMessage]));
    }
    return send_batch();
  }

  Status churn(uint64_t count) {
    const std::string blocks = random_blocks(kChurnedBlocks);
    for (uint64_t done = 0; done < count; done += kChurnedBlocks) {
      if (batch_.empty()) TRY(upload(blocks));
      for (const OperationKind kind : {OperationKind::kStore, OperationKind::kFree}) {
        for (const BlockRef& block : uploaded_) TRY(add(kind, block));
      }
    }
    return send_batch();
  }

 private:
  static std::string random_blocks(size_t count) {
    std::string bytes(count * kTinyBlockBytes, '\0');
    system_random().fill(mutable_bytes_of(bytes));
    return bytes;
  }

  Status upload(std::string_view bytes) {
    std::vector<ByteView> blocks;
    for (ByteReader reader(bytes); reader.remaining() > 0;) {
      blocks.push_back(reader.take(kTinyBlockBytes));
    }
    storage::StoreCall call;
    uploaded_.clear();
    for (const Address& address : addresses_of(site_, blocks)) {
      call.mutable_addresses()->append(chars_of(address.view()));
      call.add_sizes(kTinyBlockBytes);
      uploaded_.push_back({address, kTinyBlockBytes, stream_.root(), stream_.filegroup()});
    }
    storage::StoreReply reply;
    return stream_.connection().call(storage::STORE, call, reply, bytes);
  }

  Status add(OperationKind kind, const BlockRef& block) {
    batch_.push_back({kind, block});
    return batch_.size() < kMaxBatchOperations ? Status() : send_batch();
  }

  Status send_batch() {
    if (batch_.empty()) return {};
    ASSIGN(const Receipt receipt, stream_.apply(std::exchange(batch_, {})));
    TRY(send_deposit(lhashd_, receipt));
    lhash::Empty empty;
    return lhashd_.call(lhash::RENEW, empty, empty);
  }

  const SiteId& site_;
  StoreStream& stream_;
  Connection& lhashd_;
  std::vector<BlockRef> uploaded_;
  std::vector<Operation> batch_;
};

Status store_tiny_blocks(std::span<const std::string> arguments) {
  if (arguments.size() != 3 || (arguments[1] != "fill" && arguments[1] != "churn")) {
    return fail(Errc::kInvalid, "{}", kTinyBlocksUsage);
  }
  const uint64_t count = std::stoull(arguments[2]);
  ASSIGN(const Profile profile, Profile::load(system_disk(), arguments[0]));
  const auto nonce = system_random().make<Nonce>();
  ASSIGN(Connection lhashd, Connection::open(profile, profile.lhashd));
  TRY(attach(lhashd, nonce));
  ASSIGN(StoreStream stream, StoreStream::open(profile, nonce));
  TinyBlocks blocks(profile.credentials.site, stream, lhashd);
  TRY(arguments[1] == "fill" ? blocks.fill(count) : blocks.churn(count));
  lhash::Empty empty;
  return lhashd.call(lhash::RETIRE, empty, empty);
}

}  // namespace
}  // namespace safius::peer

int main(int argc, char** argv) {
  std::signal(SIGPIPE, SIG_IGN);
  const safius::Status status =
      safius::peer::store_tiny_blocks(std::vector<std::string>(argv + 1, argv + argc));
  if (!status) fmt::print(stderr, "safius-bench-blocks: {}\n", status.error().message);
  return status ? safius::kExitSuccess : safius::kExitFailure;
}
