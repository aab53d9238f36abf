#pragma once

#include "common/crypto/hash.h"
#include "common/wire/court.pb.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/recovery.pb.h"
#include "lhashd/proof/verifier.h"
#include "nbd_volmgr/people/key_sharing.h"
#include "tests/support/enrol.h"
#include "tests/unit/verdicts/liar.h"

namespace safius::testing {

inline constexpr UserId kBob{2};

// A stream to the real storaged, whose receipts nobody hands in.
class Storer {
 public:
  Storer(const Profile& profile, UserId user)
      : self_(profile.credentials),
        user_(user),
        client_(system_env(), must(connect_secure(system_env(), self_, profile.storaged, kNever)),
                0, {}) {
    storage::OpenStreamCall call;
    call.set_nonce(nonce.str());
    storage::OpenStreamReply reply;
    must(client_.call(storage::OPEN_STREAM, call, reply));
  }

  Address address_of(const std::string& bytes) const {
    const ByteView view = bytes_of(bytes);
    return addresses_of(self_.site, {&view, 1}).front();
  }

  // The stream's next request, which is not sent.
  Signed sign(const Operation& operation) const {
    const Request request{user_, self_.identity.public_key(), nonce, count_, {operation}};
    return Signed::sign(request.encode(self_.site), self_.identity);
  }

  BlockRef store(const std::string& bytes, FilegroupId filegroup) {
    const BlockRef block{address_of(bytes), static_cast<uint32_t>(bytes.size()), InodeNumber{7},
                         filegroup};
    storage::StoreCall call;
    call.set_addresses(block.address.str());
    call.add_sizes(block.size);
    storage::StoreReply reply;
    must(client_.call(storage::STORE, call, reply, kNever, Payload::of(bytes)));
    send({OperationKind::kStore, block});
    return block;
  }

  void send(const Operation& operation) {
    storage::RequestReply reply;
    must(client_.call(storage::REQUEST, storage::RequestCall(), reply, kNever,
                      Payload::of(std::string(sign(operation).bytes()))));
    ++count_;
  }

  const Nonce nonce = system_random().make<Nonce>();

 private:
  const Credentials self_;
  const UserId user_;
  uint64_t count_ = 0;
  RpcClient client_;
};

// A real lhashd whose storage server is a Liar. The administrator has a share; bob is no member.
class Courtroom : public ::testing::Test {
 protected:
  Courtroom() {
    const auto fileserver = site_.start_fileserver();
    share_ = must(fileserver->create_filegroup("main", FilegroupKind::kShare, kChunkBytes, 0,
                                               [](Update&, Inode&) {}))
                 .id;
    must(fileserver->close());
    site_.divert_lhashd(liar_.endpoint());
    line_ = must(connect_to_lhashd(system_env(), admin_.credentials, admin_.lhashd));
    // lhashd questions the liar as it starts, and that must be over before a test changes it.
    recovery::ShowMarkCall call;
    call.set_patience_ms(60'000);
    recovery::ShowMarkReply reply;
    must(line_->call(recovery::SHOW_MARK, call, reply));
    keys_.users[kAdministrator] = {"admin", {admin_.credentials.identity.public_key()}};
    keys_.users[kBob] = {"bob", {bob_.credentials.identity.public_key()}};
  }

  Result<court::PruneReply> prune() {
    court::PruneReply reply;
    TRY(line_->call(court::PRUNE, lhash::Empty(), reply));
    return reply;
  }

  court::DisputeReply dispute(const Address& block) {
    court::DisputeCall call;
    call.set_address(block.str());
    court::DisputeReply reply;
    must(line_->call(court::DISPUTE, call, reply));
    return reply;
  }

  // By the administrator, at the head of the chain.
  Signed sign_claim(ClaimKind kind, const Address& block) {
    const Identity& signer = admin_.credentials.identity;
    const std::vector<Receipt>& chain = liar_.chain();
    const Claim claim{kAdministrator,
                      signer.public_key(),
                      kind,
                      block,
                      {chain.size(), chain.back().grant.digest()}};
    return Signed::sign(claim.encode(keys_.servers.site), signer);
  }

  void set_bob(Access access) {
    must(KeySharing{*line_, admin_.credentials, system_random()}.set_member(share_, "bob", access));
  }

  lhash::StatusReply status() {
    lhash::StatusReply reply;
    must(line_->call(lhash::STATUS, lhash::Empty(), reply));
    return reply;
  }

  std::vector<court::Finding> findings() {
    court::ListFindingsReply reply;
    must(line_->call(court::LIST_FINDINGS, court::ListFindingsCall(), reply));
    return {reply.findings().begin(), reply.findings().end()};
  }

  TestSite site_;
  const Profile admin_ = site_.profile();
  const Profile bob_ = enrol(site_, "bob");
  PublicKeys keys_{{admin_.credentials.site, admin_.storaged.key, admin_.lhashd.key}};
  Liar liar_{site_};
  Storer storer_{admin_, kAdministrator};
  FilegroupId share_{};
  std::unique_ptr<LhashLine> line_;
};

}  // namespace safius::testing
