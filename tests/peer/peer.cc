#include "tests/peer/peer.h"

#include "common/crypto/hash.h"
#include "common/ledger/rules.h"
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

Status Connection::post(uint16_t method, const Message& header, std::string_view payload) {
  const ByteView pieces[] = {bytes_of(payload)};
  return channel_->send(FrameKind::kCall, method, ++last_id_, header.SerializeAsString(), pieces,
                        deadline());
}

Status Connection::call(uint16_t method, const Message& header, Message& reply,
                        std::string_view payload) {
  TRY(post(method, header, payload));
  while (true) {
    ASSIGN(const Frame frame, channel_->receive(deadline()));
    if (frame.kind != FrameKind::kNotice) return frame.parse(reply);
  }
}

Result<MountId> attach(Connection& lhashd, const Nonce& nonce) {
  lhash::AttachCall call;
  call.set_nonce(nonce.str());
  call.set_label("safius-test-peer");
  lhash::AttachReply attached;
  TRY(lhashd.call(lhash::ATTACH, call, attached));
  lhash::ReclaimCall reclaim;
  reclaim.set_last(true);
  lhash::ReclaimReply reclaimed;
  TRY(lhashd.call(lhash::RECLAIM, reclaim, reclaimed));
  return MountId{attached.mount()};
}

Status send_commit(Connection& lhashd, std::string_view signed_commit, const Receipt* receipt) {
  ByteWriter payload;
  payload.put_sized(signed_commit);
  if (receipt != nullptr) receipt->write_to(payload);
  lhash::Empty empty;
  return lhashd.call(lhash::COMMIT, empty, empty, payload.take());
}

Status send_deposit(Connection& lhashd, const Receipt& receipt) {
  ByteWriter payload;
  receipt.write_to(payload);
  lhash::Empty empty;
  return lhashd.call(lhash::DEPOSIT, empty, empty, payload.take());
}

Status append_rule(const Profile& profile, FilegroupId filegroup, UserId user) {
  ASSIGN(Connection storaged, Connection::open(profile, profile.storaged));
  const SiteId& site = profile.credentials.site;
  const RuleChange change =
      Rules(site).propose({RuleEdit::set_access(filegroup, user, Access::kOwn)});
  storage::AppendRuleCall append;
  append.set_rule_change(
      std::string(Signed::sign(change.encode(site), profile.credentials.identity).bytes()));
  storage::AppendRuleReply appended;
  return storaged.call(storage::APPEND_RULE, append, appended);
}

Result<StoreStream> StoreStream::open_as(UserId user, const Profile& profile, const Nonce& nonce) {
  ASSIGN(Connection storaged, Connection::open(profile, profile.storaged));
  storage::OpenStreamCall opening;
  opening.set_nonce(nonce.str());
  storage::OpenStreamReply opened;
  TRY(storaged.call(storage::OPEN_STREAM, opening, opened));
  return StoreStream(user, profile, std::move(storaged), nonce);
}

Result<StoreStream> StoreStream::open(const Profile& profile, const Nonce& nonce) {
  ASSIGN(Connection lhashd, Connection::open(profile, profile.lhashd));
  lhash::GetFilegroupCall wanted;
  wanted.set_name("main");
  lhash::Filegroup filegroup;
  TRY(lhashd.call(lhash::GET_FILEGROUP, wanted, filegroup));

  ASSIGN(StoreStream stream, open_as(kAdministrator, profile, nonce));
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
  return {.user = user_,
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

Result<Receipt> StoreStream::apply(std::vector<Operation> operations) {
  Request next = next_request({}, {});
  next.operations = std::move(operations);
  Signed request = sign(next);
  ASSIGN(Signed grant, submit(request.bytes()));
  count_ = next.next_count();
  return Receipt{std::move(request), std::move(grant)};
}

}  // namespace safius::peer
