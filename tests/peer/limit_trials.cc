// Calls of the largest size that the servers take, and of the next size.
#include <functional>

#include "common/crypto/hash.h"
#include "common/statements/commit.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/storage.pb.h"
#include "tests/peer/greedy.h"

namespace safius::peer {
namespace {

using Blocks = std::vector<BlockRef>;

constexpr uint32_t kTinyBytes = 32;
constexpr size_t kMostReferences = 256;
constexpr size_t kMostUnsignedBlocks = 131'072;
constexpr InodeNumber kUnusedInode = make_inode_number(MountId{1'000'000}, 1);

void report_both(std::string_view name, size_t limit,
                 const std::function<Status(size_t)>& attempt) {
  report(fmt::format("{} at", name), attempt(limit));
  report(fmt::format("{} past", name), attempt(limit + 1));
}

// A STATUS call, padded with a field that the server does not know.
Status send_padded(const Profile& profile, const Peer& server, size_t header_bytes,
                   size_t payload_bytes) {
  std::string header(header_bytes, '\0');
  if (header_bytes > 0) {
    const size_t rest = header_bytes - 4;
    header.replace(0, 4,
                   {'\x7a', static_cast<char>(rest | 0x80), static_cast<char>(rest >> 7 | 0x80),
                    static_cast<char>(rest >> 14)});
  }
  const std::string payload(payload_bytes, '\0');
  ASSIGN(auto stream, connect_secure(system_env(), profile.credentials, server, deadline()));
  Channel channel(std::move(stream), 0);
  const uint16_t method = &server == &profile.lhashd ? +lhash::STATUS : +storage::STATUS;
  // The refusal does not wait for the body.
  (void)channel.send(FrameKind::kCall, method, 1, header, std::array{bytes_of(payload)},
                     deadline());
  ASSIGN(const Frame answer, channel.receive(deadline()));
  lhash::Empty any;
  return answer.parse(any);
}

class Uploader {
 public:
  static Result<Uploader> open(const Profile& profile, const Nonce& nonce) {
    ASSIGN(StoreStream stream, StoreStream::open(profile, nonce));
    return Uploader(profile.credentials.site, std::move(stream));
  }

  // Hands over new blocks in one call.
  Result<Blocks> store(size_t count, size_t size) {
    std::string payload(count * size, '\0');
    std::vector<ByteView> pieces;
    pieces.reserve(count);
    for (size_t i = 0; i < count; ++i) {
      payload.replace(i * size, sizeof made_, ByteWriter().put(++made_).take());
      pieces.push_back(bytes_of(payload).subspan(i * size, size));
    }
    storage::StoreCall call;
    Blocks blocks;
    for (const ByteView piece : pieces) {
      // No address fits a block that is too large.
      const Address address =
          size > kMaxBlockBytes ? Address{} : addresses_of(site_, {&piece, 1}).front();
      call.mutable_addresses()->append(address.str());
      call.add_sizes(static_cast<uint32_t>(size));
      blocks.push_back({address, static_cast<uint32_t>(size), kUnusedInode, stream_.filegroup()});
    }
    storage::StoreReply reply;
    TRY(stream_.connection().call(storage::STORE, call, reply, payload));
    return blocks;
  }

  Result<Receipt> sign(std::span<const BlockRef> blocks,
                       OperationKind kind = OperationKind::kStore) {
    std::vector<Operation> operations;
    operations.reserve(blocks.size());
    for (const BlockRef& block : blocks) operations.push_back({kind, block});
    return stream_.apply(std::move(operations));
  }

  Status load(const BlockRef& block, size_t times) {
    storage::LoadCall call;
    for (size_t i = 0; i < times; ++i) call.mutable_addresses()->append(block.address.str());
    storage::LoadReply reply;
    return stream_.connection().call(storage::LOAD, call, reply);
  }

 private:
  Uploader(const SiteId& site, StoreStream stream) : site_(site), stream_(std::move(stream)) {}

  SiteId site_;
  StoreStream stream_;
  uint64_t made_ = 0;
};

template <typename T>
Status outcome_of(const Result<T>& result) {
  TRY(result);
  return {};
}

// Signing for a block makes room for another.
Status try_unsigned(const Profile& profile, std::string_view name, size_t calls, size_t count,
                    size_t size) {
  ASSIGN(Uploader uploader, Uploader::open(profile, system_random().make<Nonce>()));
  Blocks last;
  for (size_t i = 0; i < calls; ++i) {
    ASSIGN(last, uploader.store(count, size));
  }
  report(fmt::format("{} past", name), outcome_of(uploader.store(1, size)));
  TRY(uploader.sign({&last.back(), 1}));
  report(fmt::format("{} at", name), outcome_of(uploader.store(1, size)));
  return {};
}

// A mount that commits new inodes, and keeps their locks.
class Hoarder {
 public:
  static Result<Hoarder> start(const Profile& profile) {
    const Nonce nonce = system_random().make<Nonce>();
    ASSIGN(Connection lhashd, Connection::open(profile, profile.lhashd));
    ASSIGN(const MountId mount, attach(lhashd, nonce));
    ASSIGN(Uploader uploader, Uploader::open(profile, nonce));
    return Hoarder(profile.credentials, nonce, mount, std::move(lhashd), std::move(uploader));
  }

  Status commit(size_t count) {
    ASSIGN(const Blocks shared, uploader_.store((count - 1) / kMostReferences + 1, kTinyBytes));
    Commit commit{kAdministrator, self_->identity.public_key(), nonce_, txid_ + 1};
    Blocks blocks;
    for (size_t i = 0; i < count; ++i) {
      BlockRef& block = blocks.emplace_back(shared[i / kMostReferences]);
      block.inode = inode(++inodes_);
      commit.changes.push_back({.inode = block.inode,
                                .filegroup = block.filegroup,
                                .new_address = block.address,
                                .new_size = block.size});
    }
    ByteWriter receipts;
    for (size_t i = 0; i < count; i += kMaxBatchOperations) {
      const size_t some = std::min(count - i, kMaxBatchOperations);
      ASSIGN(const Receipt receipt, uploader_.sign(std::span(blocks).subspan(i, some)));
      commit.grants.push_back(receipt.grant.digest());
      receipt.write_to(receipts);
    }
    ByteWriter payload;
    payload.put_sized(Signed::sign(commit.encode(self_->site), self_->identity).bytes());
    lhash::Empty empty;
    TRY(lhashd_.call(lhash::COMMIT, empty, empty, payload.append(receipts.take()).take()));
    ++txid_;
    return {};
  }

  Status lock(size_t count) {
    lhash::LockCall call;
    call.set_mode(raw(LockMode::kShared));
    for (uint32_t i = 1; i <= count; ++i) call.add_inodes(raw(inode(i)));
    lhash::LockReply reply;
    return lhashd_.call(lhash::LOCK, call, reply);
  }

  // Joins the line for `holder`'s locks, and gives the first answer that comes.
  Status queue_behind(const Hoarder& holder, size_t total) {
    lhash::LockCall call;
    call.set_mode(raw(LockMode::kShared));
    call.add_inodes(0);
    while (queued_ < total) {
      call.set_inodes(0, raw(holder.inode(++queued_)));
      TRY(lhashd_.post(lhash::LOCK, call));
    }
    lhash::Empty any;
    return lhashd_.call(lhash::STATUS, any, any);
  }

  Status lock_ranges(size_t total) {
    lhash::RangeLockCall call;
    call.mutable_lock()->set_mode(raw(LockMode::kShared));
    lhash::RangeLockReply reply;
    while (ranges_ < total) {
      call.mutable_lock()->set_inode(raw(inode(++ranges_)));
      TRY(lhashd_.call(lhash::RANGE_LOCK, call, reply));
    }
    return {};
  }

 private:
  Hoarder(const Credentials& self, const Nonce& nonce, MountId mount, Connection lhashd,
          Uploader uploader)
      : self_(&self),
        nonce_(nonce),
        mount_(mount),
        lhashd_(std::move(lhashd)),
        uploader_(std::move(uploader)) {}

  InodeNumber inode(uint32_t counter) const { return make_inode_number(mount_, counter); }

  const Credentials* self_;
  Nonce nonce_;
  MountId mount_;
  Connection lhashd_;
  Uploader uploader_;
  uint64_t txid_ = 0;
  uint32_t inodes_ = 0;
  uint32_t ranges_ = 0;
  uint32_t queued_ = 0;
};

}  // namespace

Status try_frame_limits(const Profile& profile) {
  for (const Peer* server : {&profile.storaged, &profile.lhashd}) {
    report_both(server->name + " header", kMaxFrameHeaderBytes,
                [&](size_t bytes) { return send_padded(profile, *server, bytes, 0); });
    report_both(server->name + " payload",
                server == &profile.lhashd ? kMaxLhashPayloadBytes : kMaxStoragePayloadBytes,
                [&](size_t bytes) { return send_padded(profile, *server, 0, bytes); });
  }
  return {};
}

Status try_batch_limits(const Profile& profile) {
  ASSIGN(Uploader uploader, Uploader::open(profile, system_random().make<Nonce>()));
  report_both("block", kMaxBlockBytes,
              [&](size_t bytes) { return outcome_of(uploader.store(1, bytes)); });
  report_both("store", kMaxBlocksPerMessage,
              [&](size_t count) { return outcome_of(uploader.store(count, kTinyBytes)); });

  ASSIGN(const Blocks tiny, uploader.store(1, kTinyBytes));
  ASSIGN(const Blocks large, uploader.store(1, kMaxBlockBytes));
  TRY(uploader.sign(std::array{tiny[0], large[0]}));
  report_both("load", kMaxBlocksPerMessage,
              [&](size_t count) { return uploader.load(tiny[0], count); });
  report_both("reply", kMaxStoragePayloadBytes / kMaxBlockBytes,
              [&](size_t count) { return uploader.load(large[0], count); });
  report_both("request", kMaxBatchOperations, [&](size_t count) {
    return outcome_of(uploader.sign(Blocks(count, tiny[0]), OperationKind::kFree));
  });
  report_both("references", kMostReferences, [&](size_t count) -> Status {
    ASSIGN(Blocks blocks, uploader.store(1, kTinyBytes));
    blocks.resize(count, BlockRef(blocks[0]));
    for (size_t i = 0; i < count; ++i) blocks[i].inode = InodeNumber{raw(kUnusedInode) + i};
    return outcome_of(uploader.sign(blocks));
  });
  return {};
}

Status try_unsigned_limits(const Profile& profile) {
  TRY(try_unsigned(profile, "unsigned bytes", kMaxUnsignedBytes / space_cost(kMaxBlockBytes), 1,
                   kMaxBlockBytes));
  return try_unsigned(profile, "unsigned blocks", kMostUnsignedBlocks / kMaxBlocksPerMessage,
                      kMaxBlocksPerMessage, kTinyBytes);
}

Status try_commit_limits(const Profile& profile) {
  ASSIGN(Hoarder hoarder, Hoarder::start(profile));
  report_both("commit", kMaxCommitInodes, [&](size_t count) { return hoarder.commit(count); });
  report_both("lock call", kMaxLocksPerMessage, [&](size_t count) { return hoarder.lock(count); });
  report_both("advisory locks", kMaxRangeLocksPerMount,
              [&](size_t count) { return hoarder.lock_ranges(count); });
  ASSIGN(Hoarder waiter, Hoarder::start(profile));
  report_both("waiting calls", kMaxLocksPerMessage,
              [&](size_t count) { return waiter.queue_behind(hoarder, count); });
  return {};
}

Status try_lock_limits(const Profile& profile) {
  ASSIGN(Hoarder hoarder, Hoarder::start(profile));
  for (size_t held = kMaxCommitInodes; held < kMaxLocksPerMount; held += kMaxCommitInodes) {
    TRY(hoarder.commit(kMaxCommitInodes));
  }
  report("locks at", hoarder.commit(kMaxCommitInodes));
  report("locks past", hoarder.commit(1));
  return {};
}

}  // namespace safius::peer
