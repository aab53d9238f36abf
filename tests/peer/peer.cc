#include "tests/peer/peer.h"

#include "common/crypto/hash.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/storage.pb.h"

namespace safius::peer {

Instant deadline() { return system_clock().now() + std::chrono::minutes(2); }

void report(std::string_view attempt, const Status& outcome) {
  if (outcome) {
    fmt::print("{}\taccepted\n", attempt);
  } else {
    fmt::print("{}\t{}\t{}\n", attempt, raw(outcome.error().code), outcome.error().message);
  }
}

std::string flip_bit(std::string_view bytes, size_t from_end) {
  std::string changed(bytes);
  changed.at(changed.size() - 1 - from_end) ^= 1;
  return changed;
}

Result<Connection> Connection::open(const Profile& profile, const Peer& server) {
  ASSIGN(auto stream, connect_secure(system_env(), profile.credentials, server, deadline()));
  return Connection(std::make_unique<Channel>(std::move(stream), kMaxStoragePayloadBytes));
}

Status Connection::call(uint16_t method, const Message& header, Message& reply,
                        std::string_view payload) {
  const ByteView pieces[] = {bytes_of(payload)};
  TRY(channel_->send(FrameKind::kCall, method, ++last_id_, header.SerializeAsString(), pieces,
                     deadline()));
  while (true) {
    ASSIGN(const Frame frame, channel_->receive(deadline()));
    if (frame.kind != FrameKind::kNotice) return frame.parse(reply);
  }
}

Result<StoreStream> StoreStream::open(const Profile& profile, const Nonce& nonce) {
  ASSIGN(Connection lhashd, Connection::open(profile, profile.lhashd));
  lhash::GetFilegroupCall wanted;
  wanted.set_name("main");
  lhash::Filegroup filegroup;
  TRY(lhashd.call(lhash::GET_FILEGROUP, wanted, filegroup));

  ASSIGN(Connection storaged, Connection::open(profile, profile.storaged));
  storage::OpenStreamCall opening;
  opening.set_nonce(nonce.str());
  storage::OpenStreamReply opened;
  TRY(storaged.call(storage::OPEN_STREAM, opening, opened));

  StoreStream stream(profile, std::move(storaged), nonce);
  stream.filegroup_ = FilegroupId{filegroup.id()};
  stream.root_ = InodeNumber{filegroup.top_inode()};
  return stream;
}

Result<BlockRef> StoreStream::upload(InodeNumber inode) {
  constexpr uint32_t kBytes = 5000;
  std::string block(kBytes, '\0');
  system_random().fill(mutable_bytes_of(block));
  const ByteView blocks[] = {bytes_of(block)};
  const Address address = addresses_of(profile_->credentials.site, blocks).front();

  storage::StoreCall call;
  call.set_addresses(address.str());
  call.add_sizes(kBytes);
  storage::StoreReply reply;
  TRY(connection_.call(storage::STORE, call, reply, block));
  return BlockRef{address, kBytes, inode, filegroup_};
}

Request StoreStream::next_request(OperationKind kind, const BlockRef& block) const {
  return {.user = kAdministrator,
          .signer = profile_->credentials.identity.public_key(),
          .nonce = nonce_,
          .first_count = count_,
          .operations = {{kind, block}}};
}

Signed StoreStream::sign(const Request& request) const {
  return Signed::sign(request.encode(profile_->credentials.site), profile_->credentials.identity);
}

Result<Signed> StoreStream::submit(std::string_view signed_request) {
  storage::RequestReply reply;
  TRY(connection_.call(storage::REQUEST, storage::RequestCall(), reply, signed_request));
  return Signed::parse(reply.grant());
}

Result<Receipt> StoreStream::apply(OperationKind kind, const BlockRef& block) {
  Signed request = sign(next_request(kind, block));
  ASSIGN(Signed grant, submit(request.bytes()));
  ++count_;
  return Receipt{std::move(request), std::move(grant)};
}

}  // namespace safius::peer
