#include "tests/peer/rogue.h"

#include "common/crypto/cipher.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "common/wire/storage.pb.h"
#include "fs/directory.h"
#include "fs/file_type.h"
#include "nbd_volmgr/people/key_sharing.h"

namespace safius::peer {

Result<Rogue> Rogue::start(const Profile& profile) {
  ASSIGN(Connection lhashd, Connection::open(profile, profile.lhashd));
  people::WhoAmIReply caller;
  TRY(lhashd.call(people::WHO_AM_I, lhash::Empty(), caller));
  Rogue rogue(profile, UserId{caller.party().user()});
  TRY(rogue.connect_to_lhashd(rogue.nonce_));
  TRY(rogue.connect_to_storaged(rogue.nonce_));
  return rogue;
}

Result<MountId> Rogue::connect_to_lhashd(const Nonce& nonce) {
  ASSIGN(Connection lhashd, Connection::open(*self_, self_->lhashd));
  ASSIGN(const MountId mount, attach(lhashd, nonce));
  lhashd_ = std::move(lhashd);
  return mount;
}

Status Rogue::connect_to_storaged(const Nonce& nonce) {
  ASSIGN(stream_, StoreStream::open_as(user_, *self_, nonce));
  return {};
}

Status Rogue::tell_lhashd(uint16_t method, const Message& header, std::string_view payload) {
  lhash::Empty reply;
  return lhashd_->call(method, header, reply, payload);
}

Status Rogue::renew() { return tell_lhashd(lhash::RENEW, lhash::Empty()); }

Result<Idata> Rogue::lock(InodeNumber inode, LockMode mode, bool hold) {
  lhash::LockCall call;
  call.add_inodes(raw(inode));
  call.set_mode(raw(mode));
  call.set_hold(hold);
  lhash::LockReply reply;
  TRY(lhashd_->call(lhash::LOCK, call, reply));
  const lhash::LockReply::Entry& entry = reply.entries(0);
  if (entry.outcome() != lhash::LockReply::GRANTED && !entry.has_idata()) {
    return fail(Errc::kDenied, "the lock is {}", lhash::LockReply::Outcome_Name(entry.outcome()));
  }
  const lhash::Idata& idata = entry.idata();
  return Idata{Address::parse(idata.address()).value_or(Address{}), idata.size(),
               idata.incarnation(), FilegroupId{idata.filegroup()}};
}

Status Rogue::lock_range(InodeNumber inode) {
  lhash::RangeLockCall call;
  call.mutable_lock()->set_inode(raw(inode));
  call.mutable_lock()->set_mode(raw(LockMode::kExclusive));
  return tell_lhashd(lhash::RANGE_LOCK, call);
}

Status Rogue::sit_on(InodeNumber inode, LockMode mode) {
  lhash::AttachCall resume;
  resume.set_purpose(lhash::AttachCall::RESUME);
  resume.set_nonce(nonce_.str());
  lhash::ReclaimCall reclaim;
  reclaim.set_last(true);
  lhash::ReclaimCall::Claim& claim = *reclaim.add_claims();
  claim.set_inode(raw(inode));
  claim.set_mode(raw(mode));
  lhash::ReclaimReply reclaimed;
  while (reclaimed.lost_inodes().empty()) {
    while (renew()) system_clock().sleep_for(std::chrono::milliseconds(100));
    ASSIGN(lhashd_, Connection::open(*self_, self_->lhashd));
    TRY(tell_lhashd(lhash::ATTACH, resume));
    TRY(lhashd_->call(lhash::RECLAIM, reclaim, reclaimed));
  }
  return fail(Errc::kFenced, "the lock is lost");
}

Result<FilegroupId> Rogue::fetch_keys(FilegroupId filegroup, const std::string& name) {
  lhash::GetFilegroupCall call;
  call.set_id(raw(filegroup));
  call.set_name(name);
  lhash::Filegroup reply;
  TRY(lhashd_->call(lhash::GET_FILEGROUP, call, reply));
  const Credentials& self = self_->credentials;
  KeyEpoch epoch{self.site, InodeNumber{reply.top_inode()}, reply.key_epoch()};
  ASSIGN(SymmetricKey key,
         open_wrap(self.identity, epoch, reply.key_commitment(), reply.wrapped_key()));
  keys_.insert(key);
  for (const std::string& box : reply.earlier_keys()) {
    ASSIGN(const std::string earlier,
           open_box(key, bytes_of(epoch.context(Kind::kKeyEpoch)), bytes_of(box)));
    key = SymmetricKey::parse(earlier).value();
    keys_.insert(key);
    --epoch.epoch;
  }
  return FilegroupId{reply.id()};
}

Result<uint32_t> Rogue::load(const Address& address) {
  storage::LoadCall call;
  call.set_addresses(address.str());
  storage::LoadReply reply;
  TRY(stream_->connection().call(storage::LOAD, call, reply));
  return reply.sizes(0);
}

Status Rogue::apply(OperationKind kind, const BlockRef& block) {
  ASSIGN(receipt_, accomplice_ != nullptr
                       ? accomplice_->grant(stream_->sign(stream_->next_request(kind, block)))
                       : stream_->apply(kind, block));
  return {};
}

Status Rogue::store(InodeNumber inode, FilegroupId filegroup) {
  ASSIGN(BlockRef block, stream_->upload(inode));
  block.filegroup = filegroup;
  TRY(apply(OperationKind::kStore, block));
  stored_ = block;
  return {};
}

Status Rogue::free_block(const BlockRef& block) { return apply(OperationKind::kFree, block); }

Status Rogue::commit(InodeChange change) {
  const Credentials& self = self_->credentials;
  Commit commit{user_, self.identity.public_key(), nonce_, last_txid_ + 1};
  const Receipt* evidence = change.state == InodeState::kDeleted ? nullptr : &receipt();
  if (evidence != nullptr) {
    change.new_address = stored_.address;
    change.new_size = stored_.size;
    commit.grants = {evidence->grant.digest()};
  }
  commit.changes = {change};
  signed_commit_ = Signed::sign(commit.encode(self.site), self.identity).bytes();
  TRY(send_commit(*lhashd_, signed_commit_, evidence));
  ++last_txid_;
  return {};
}

Result<FilegroupId> Rogue::create_share(const std::string& name, InodeNumber top,
                                        FilegroupId source) {
  const KeyEpoch epoch{self_->credentials.site, top, 1};
  const auto key = system_random().make<SymmetricKey>();
  lhash::CreateFilegroupCall call;
  call.set_name(name);
  call.set_top_inode(raw(top));
  call.set_source(raw(source));
  call.set_key_commitment(epoch.commitment(key).str());
  people::WhoAmIReply caller;
  TRY(lhashd_->call(people::WHO_AM_I, lhash::Empty(), caller));
  for (const people::Recipient& recipient : caller.party().recipients()) {
    ASSIGN(const std::string wrapped, wrap_for(recipient, epoch, key, system_random()));
    if (recipient.key() == self_->credentials.identity.public_key().str()) {
      call.set_wrapped_key(wrapped);
    } else {
      call.add_other_recipient_keys(recipient.key());
      call.add_other_wrapped_keys(wrapped);
    }
  }
  lhash::Filegroup made;
  TRY(lhashd_->call(lhash::CREATE_FILEGROUP, call, made));
  return FilegroupId{made.id()};
}

Status Rogue::set_member(FilegroupId filegroup, const std::string& user, Access access) {
  people::SetMemberCall call;
  call.set_filegroup(raw(filegroup));
  call.set_user(user);
  call.set_access(raw(access));
  call.set_key_epoch(1);
  return tell_lhashd(people::SET_MEMBER, call);
}

Status Rogue::end_epoch(FilegroupId filegroup) {
  people::EndEpochCall call;
  call.set_filegroup(raw(filegroup));
  return tell_lhashd(people::END_EPOCH, call);
}

// With a key that only this fileserver would have.
Status Rogue::start_epoch(FilegroupId filegroup, uint32_t epoch) {
  const Identity& identity = self_->credentials.identity;
  const auto key = system_random().make<SymmetricKey>();
  people::WrapList wraps;
  people::Wrap& wrap = *wraps.add_wraps();
  wrap.set_recipient_key(identity.public_key().str());
  ASSIGN(*wrap.mutable_wrapped_key(), wrap_key(identity.wrapping_key(), {}, key, system_random()));
  people::StartEpochCall call;
  call.set_filegroup(raw(filegroup));
  call.set_key_epoch(epoch);
  call.set_key_commitment(system_random().make<Digest>().str());
  call.set_earlier_key(seal_box(key, {}, key.view(), system_random()));
  return tell_lhashd(people::START_EPOCH, call, wraps.SerializeAsString());
}

Status Rogue::replay_request(std::string_view signed_request) {
  TRY(stream_->submit(signed_request));
  return {};
}

Status Rogue::replay_commit(std::string_view signed_commit, const Receipt& receipt) {
  return send_commit(*lhashd_, signed_commit, &receipt);
}

Result<std::string> Rogue::delegation() {
  people::ListDelegationsReply reply;
  TRY(lhashd_->call(people::LIST_DELEGATIONS, people::ListDelegationsCall(), reply));
  if (reply.entries().empty()) return fail(Errc::kNotFound, "its user trusts no host");
  return reply.entries(0).delegation();
}

Status Rogue::replay_delegation(const std::string& delegation) {
  people::TrustCall call;
  call.set_delegation(delegation);
  return tell_lhashd(people::TRUST, call);
}

Status Rogue::plant(InodeNumber directory, const std::string& name, InodeNumber target,
                    uint32_t mode) {
  ASSIGN(const auto manager, VolumeManager::start(system_env(), *self_, "safius-test-rogue"));
  {
    ASSIGN(const Pin pin, manager->pin(directory, LockMode::kExclusive));
    ASSIGN(Update update, manager->begin_update({&pin}, UpdateKind::kGrow));
    fs::Directory entries(*pin);
    TRY(entries.put(name, {target, fs::link_type_of(mode)}));
    TRY(entries.prepare(update));
    entries.apply(update, system_clock().wall_time());
  }
  return manager->close();
}

}  // namespace safius::peer
