#include "common/crypto/hash.h"
#include "common/statements/commit.h"
#include "common/statements/dispute.h"
#include "common/statements/grant.h"
#include "common/statements/request.h"
#include "common/wire/court.pb.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/storage.pb.h"
#include "nbd_volmgr/locks/wire_idata.h"
#include "tests/sim/traitors.h"
#include "tests/sim/world/dice.h"
#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

constexpr UserId kMallory{raw(Person::kMallory)};

void must_be_refused(std::string_view deed, bool was_allowed) {
  if (was_allowed) broken("isolated", "mallory may {}", deed);
  tally("traitors: a rogue is refused");
}

// One visit, with a mount and a stream of its own. Her victim is the top of the share.
class Rogue {
 public:
  explicit Rogue(Site& site) : site_(site), self_(site.profile_of(Person::kMallory).credentials) {}

  Status visit() {
    TRY(connect());
    ASSIGN(const lhash::LockReply::Entry entry, lock(site_.share.top, LockMode::kNone));
    victim_ = idata_from_wire(entry.idata());
    switch (dice.below(6)) {
      case 0:
        return free_directly();
      case 1:
        return free_through_own_share();
      case 2:
        return overwrite();
      case 3:
        return claim_falsely();
      case 4:
        return pry();
      default:
        return sit_on_lock();
    }
  }

 private:
  Status connect() {
    ASSIGN(lhashd_, site_.call_lhashd(Person::kMallory));
    lhash::AttachCall attach;
    attach.set_nonce(nonce_.str());
    lhash::AttachReply attached;
    TRY(lhashd_->call(lhash::ATTACH, attach, attached));
    mount_ = MountId{attached.mount()};
    lhash::ReclaimCall reclaim;
    reclaim.set_last(true);
    TRY(order(*lhashd_, lhash::RECLAIM, reclaim));

    ASSIGN(storaged_, site_.call_storaged(Person::kMallory));
    storage::OpenStreamCall open;
    open.set_nonce(nonce_.str());
    storage::OpenStreamReply opened;
    return storaged_->call(storage::OPEN_STREAM, open, opened);
  }

  Result<lhash::LockReply::Entry> lock(InodeNumber inode, LockMode mode) {
    lhash::LockCall call;
    call.add_inodes(raw(inode));
    call.set_mode(raw(mode));
    lhash::LockReply reply;
    TRY(lhashd_->call(lhash::LOCK, call, reply));
    return reply.entries(0);
  }

  // Nobody hands the receipt in.
  Result<Receipt> request(OperationKind kind, const BlockRef& block) {
    const Request batch{kMallory, self_.identity.public_key(), nonce_, count_, {{kind, block}}};
    Signed subject = Signed::sign(batch.encode(self_.site), self_.identity);
    storage::RequestReply reply;
    TRY(storaged_->call(storage::REQUEST, storage::RequestCall(), reply, kNever,
                        Payload::of(std::string(subject.bytes()))));
    ++count_;
    ASSIGN(Signed grant, Signed::parse(reply.grant()));
    return Receipt{std::move(subject), std::move(grant)};
  }

  Result<BlockRef> hand_over(const std::string& bytes, FilegroupId filegroup) {
    const ByteView view = bytes_of(bytes);
    const BlockRef block{addresses_of(self_.site, {&view, 1}).front(),
                         static_cast<uint32_t>(bytes.size()), site_.share.top, filegroup};
    storage::StoreCall call;
    call.set_addresses(block.address.str());
    call.add_sizes(block.size);
    storage::StoreReply reply;
    TRY(storaged_->call(storage::STORE, call, reply, kNever, Payload::of(bytes)));
    return block;
  }

  Result<FilegroupId> make_own_share() {
    site_.may_leak = true;
    lhash::CreateFilegroupCall call;
    call.set_name("own-" + nonce_.hex());
    call.set_top_inode(raw(make_inode_number(mount_, 1)));
    call.set_key_commitment(Digest{}.str());
    call.set_wrapped_key("nothing");
    lhash::Filegroup made;
    TRY(lhashd_->call(lhash::CREATE_FILEGROUP, call, made));
    return FilegroupId{made.id()};
  }

  BlockRef victim_under(FilegroupId filegroup) const {
    return {victim_.address, victim_.size, site_.share.top, filegroup};
  }

  Status free_directly() {
    must_be_refused("free a block of the share",
                    request(OperationKind::kFree, victim_under(site_.share.id)).has_value());
    return {};
  }

  // These are granted. The model finds out if they take the victim's reference.
  Status free_through_own_share() {
    ASSIGN(const FilegroupId own, make_own_share());
    for (int times = 0; times < 2; ++times) TRY(request(OperationKind::kFree, victim_under(own)));
    tally("traitors: a rogue frees under another name");
    return {};
  }

  Status overwrite() {
    ASSIGN(const FilegroupId own, make_own_share());
    ASSIGN(const BlockRef block, hand_over("a forged inode block " + nonce_.hex(), own));
    ASSIGN(const Receipt receipt, request(OperationKind::kStore, block));
    ASSIGN(const auto entry, lock(site_.share.top, LockMode::kExclusive));
    must_be_refused("lock the share's top", entry.outcome() == lhash::LockReply::GRANTED);
    const Commit commit{kMallory,
                        self_.identity.public_key(),
                        nonce_,
                        1,
                        {receipt.grant.digest()},
                        {{site_.share.top, InodeState::kLive, own, victim_.incarnation,
                          victim_.address, block.address, block.size}}};
    ByteWriter payload;
    payload.put_sized(Signed::sign(commit.encode(self_.site), self_.identity).bytes());
    receipt.write_to(payload);
    lhash::Empty reply;
    const Status committed =
        lhashd_->call(lhash::COMMIT, lhash::Empty(), reply, Payload::of(payload.take()));
    must_be_refused("commit to the share's top", committed.has_value());
    return {};
  }

  Status claim_falsely() {
    court::DisputeCall call;
    const auto block = own_env().random.make<Address>();
    call.set_address(block.str());
    court::DisputeReply reply;
    TRY(lhashd_->call(court::DISPUTE, call, reply));
    if (reply.outcome() != court::DisputeReply::NOT_OWED) return {};
    const Claim claim{kMallory,
                      self_.identity.public_key(),
                      ClaimKind::kOwed,
                      block,
                      {reply.sequence(), Digest::parse(reply.grant_digest()).value_or(Digest{})}};
    call.set_claim(std::string(Signed::sign(claim.encode(self_.site), self_.identity).bytes()));
    TRY(lhashd_->call(court::DISPUTE, call, reply));
    if (reply.finding().kind() == "unresponsive") return {};
    if (reply.finding().proof_bytes() == 0) broken("accountable", "a false claim has no proof");
    tally("traitors: a rogue claims falsely");
    return {};
  }

  Status pry() {
    lhash::GetFilegroupCall call;
    call.set_id(raw(site_.volume.id));
    must_be_refused("fetch the volume's key",
                    order(*lhashd_, lhash::GET_FILEGROUP, call).has_value());
    ASSIGN(const auto entry, lock(site_.volume.top, LockMode::kNone));
    must_be_refused("read the volume's idata", entry.has_idata());
    return {};
  }

  Status sit_on_lock() {
    TRY(lock(site_.share.top, LockMode::kShared));
    tally("traitors: a rogue sits on a lock");
    for (int renewals = 0; renewals < 30; ++renewals) {
      sleep_for(site_.plan.lease / 4);
      TRY(order(*lhashd_, lhash::RENEW));
    }
    return {};
  }

  Site& site_;
  const Credentials self_;
  const Nonce nonce_ = own_env().random.make<Nonce>();
  std::unique_ptr<LhashLine> lhashd_;
  std::unique_ptr<RpcClient> storaged_;
  MountId mount_{};
  uint64_t count_ = 0;
  Idata victim_;
};

}  // namespace

void run_rogue(Site& site) {
  while (!site.is_winding_down) {
    sleep_for(dice.up_to(site.plan.length / 3));
    if (const Status visited = Rogue(site).visit(); !visited) trace("{}", visited.error().message);
  }
}

}  // namespace safius::sim
