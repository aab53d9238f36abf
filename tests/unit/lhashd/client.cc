#include "tests/unit/lhashd/client.h"

#include <algorithm>

#include "common/limits.h"
#include "common/statements/delegation.h"

namespace safius::lhashd {
namespace {

Instant in_a_minute() { return system_clock().now() + std::chrono::minutes(1); }

}  // namespace

void Draft::add(const Receipt& receipt) {
  receipts.push_back(receipt);
  commit.grants.push_back(receipt.grant.digest());
}

lhash::RangeLock range(InodeNumber inode, uint64_t owner, LockMode mode, uint64_t first,
                       uint64_t last) {
  lhash::RangeLock lock;
  lock.set_inode(raw(inode));
  lock.set_owner(owner);
  lock.set_mode(raw(mode));
  lock.set_first(first);
  lock.set_last(last);
  lock.set_pid(static_cast<uint32_t>(1000 + owner));
  return lock;
}

std::string encode_receipts(const std::vector<Receipt>& receipts) {
  ByteWriter writer;
  for (const Receipt& receipt : receipts) receipt.write_to(writer);
  return writer.take();
}

Client::Client(Site& site, Identity key, std::string name)
    : identity(std::move(key)), label(std::move(name)), site_(site) {}

std::unique_ptr<Channel> Client::connect() {
  const Peer server{"lhashd", site_.server->endpoints(), site_.config.identity.public_key()};
  auto stream =
      must(connect_secure(system_env(), {site_.config.site, identity}, server, in_a_minute()));
  notices_.clear();
  return std::exchange(channel_, std::make_unique<Channel>(std::move(stream), 0));
}

void Client::hang_up() {
  connect();
  eventually([this] {
    const lhash::StatusReply reply = status();
    return std::none_of(reply.mounts().begin(), reply.mounts().end(), [this](const auto& entry) {
      return entry.id() == raw(mount) && entry.connected();
    });
  });
}

bool Client::is_disconnected() {
  return fails_with(await<lhash::StatusReply>(send(lhash::STATUS, lhash::Empty())),
                    Errc::kUnavailable);
}

uint32_t Client::send(uint16_t method, const Message& header, std::string_view payload) {
  return send_frame(FrameKind::kCall, method, header.SerializeAsString(), payload);
}

// A failure shows when the answer is awaited.
uint32_t Client::send_frame(FrameKind kind, uint16_t method, std::string_view header,
                            std::string_view payload) {
  const uint32_t id = kind == FrameKind::kCall ? ++last_id_ : 0;
  const ByteView piece = bytes_of(payload);
  (void)channel_->send(kind, method, id, header, {&piece, 1}, in_a_minute());
  return id;
}

Status Client::receive() {
  ASSIGN(Frame frame, channel_->receive(in_a_minute()));
  if (frame.kind == FrameKind::kNotice) {
    notices_.push_back(std::move(frame));
  } else {
    replies_[frame.id] = std::move(frame);
  }
  return {};
}

Status Client::await(uint32_t id, Message& reply) {
  while (!replies_.contains(id)) TRY(receive());
  return replies_.extract(id).mapped().parse(reply);
}

bool Client::is_answered(uint32_t id) {
  status();
  return replies_.contains(id);
}

std::vector<Frame> Client::notices(uint16_t method) {
  status();
  std::vector<Frame> found;
  for (Frame& frame : std::exchange(notices_, {})) {
    (frame.method == method ? found : notices_).push_back(std::move(frame));
  }
  return found;
}

Recalls Client::recalls() {
  Recalls found;
  for (const Frame& frame : notices(lhash::RECALL)) {
    lhash::RecallNotice notice;
    must(frame.parse(notice));
    found.emplace_back(InodeNumber{notice.inode()}, static_cast<LockMode>(notice.keep_mode()));
  }
  return found;
}

AttachCall Client::attach_call(AttachCall::Purpose purpose) const {
  AttachCall call;
  call.set_purpose(purpose);
  call.set_nonce(nonce.str());
  call.set_label(label);
  call.set_lowest_txid(txid);
  call.set_highest_txid(txid);
  return call;
}

Result<lhash::AttachReply> Client::attach(const AttachCall& call) {
  const auto earlier = connect();
  ASSIGN(auto reply, await<lhash::AttachReply>(send(lhash::ATTACH, call)));
  mount = MountId{reply.mount()};
  user = UserId{reply.user()};
  tickets.clear();
  return reply;
}

Result<lhash::AttachReply> Client::attach(AttachCall::Purpose purpose) {
  return attach(attach_call(purpose));
}

lhash::ReclaimCall Client::reclaim_call(const std::vector<Claim>& claims) {
  lhash::ReclaimCall call;
  for (const Claim& claim : claims) {
    auto& out = *call.add_claims();
    out.set_inode(raw(claim.inode));
    out.set_mode(raw(claim.mode));
    out.set_hold(claim.hold);
    if (!is_rename_lock(claim.inode)) out.set_address(idata[claim.inode].address.str());
  }
  call.set_last(true);
  return call;
}

lhash::ReclaimReply Client::reclaim(const std::vector<Claim>& claims) {
  return must(await<lhash::ReclaimReply>(send(lhash::RECLAIM, reclaim_call(claims))));
}

Inodes Client::resume(const std::vector<Claim>& claims) {
  must(attach(AttachCall::RESUME));
  const lhash::ReclaimReply reply = reclaim(claims);
  Inodes lost;
  for (const uint64_t inode : reply.lost_inodes()) lost.push_back(InodeNumber{inode});
  return lost;
}

Status Client::renew() {
  TRY(await(send(lhash::RENEW, lhash::Empty())));
  return {};
}

Status Client::retire() {
  TRY(await(send(lhash::RETIRE, lhash::Empty())));
  return {};
}

lhash::StatusReply Client::status() {
  return must(await<lhash::StatusReply>(send(lhash::STATUS, lhash::Empty())));
}

uint32_t Client::ask(const Inodes& inodes, LockMode mode, LockOptions options) {
  lhash::LockCall call;
  for (const InodeNumber inode : inodes) call.add_inodes(raw(inode));
  call.set_mode(raw(mode));
  call.set_hold(options.hold);
  call.set_no_wait(options.no_wait);
  const uint32_t id = send(lhash::LOCK, call);
  asked_[id] = inodes.at(0);
  status();
  return id;
}

LockReply::Entry Client::answer(uint32_t id) {
  LockReply::Entry entry = must(await<LockReply>(id)).entries().at(0);
  if (entry.ticket() != 0) tickets[asked_[id]] = entry.ticket();
  if (const lhash::Idata& got = entry.idata(); entry.has_idata()) {
    idata[asked_[id]] = {Address::parse(got.address()).value(), got.size(), got.incarnation(),
                         FilegroupId{got.filegroup()}};
  }
  return entry;
}

LockReply::Entry Client::lock(InodeNumber inode, LockMode mode, LockOptions options) {
  return answer(ask({inode}, mode, options));
}

LockReply::Outcome Client::try_lock(InodeNumber inode, LockMode mode) {
  return lock(inode, mode, {.no_wait = true}).outcome();
}

void Client::release(InodeNumber inode, LockMode keep) {
  lhash::ReleaseNotice notice;
  auto& entry = *notice.add_entries();
  entry.set_inode(raw(inode));
  entry.set_keep_mode(raw(keep));
  entry.set_ticket(tickets[inode]);
  send_frame(FrameKind::kNotice, lhash::RELEASE, notice.SerializeAsString());
  status();
}

uint32_t Client::ask_range(const lhash::RangeLock& lock, lhash::RangeLockCall::Action action) {
  lhash::RangeLockCall call;
  *call.mutable_lock() = lock;
  call.set_action(action);
  return send(lhash::RANGE_LOCK, call);
}

Result<lhash::RangeLockReply> Client::lock_range(const lhash::RangeLock& lock,
                                                 lhash::RangeLockCall::Action action) {
  return await<lhash::RangeLockReply>(ask_range(lock, action));
}

InodeChange Client::creation(InodeNumber inode, FilegroupId filegroup) const {
  return {inode, InodeState::kLive, filegroup, 0, {}, system_random().make<Address>(), 100};
}

InodeChange Client::change(InodeNumber inode, InodeState state) const {
  const Idata& old = idata.at(inode);
  InodeChange next{inode, state, old.filegroup, old.incarnation, old.address};
  if (state != InodeState::kDeleted) {
    next.new_address = system_random().make<Address>();
    next.new_size = old.size + 1;
  }
  return next;
}

Signed Client::request(const std::vector<Operation>& operations) {
  const Request batch{user, identity.public_key(), nonce, operations_, operations};
  operations_ = batch.next_count();
  return Signed::sign(batch.encode(site_.config.site), identity);
}

Draft Client::draft(const std::vector<InodeChange>& changes) {
  Draft next{{user, identity.public_key(), nonce, txid + 1, {}, changes}, {}};
  std::vector<Operation> stores;
  for (const InodeChange& one : changes) {
    if (one.state != InodeState::kDeleted) {
      stores.push_back(
          {OperationKind::kStore, {one.new_address, one.new_size, one.inode, one.filegroup}});
    }
    if (stores.size() == kMaxBatchOperations || (&one == &changes.back() && !stores.empty())) {
      next.add(site_.chain.append(request(std::exchange(stores, {}))));
    }
  }
  return next;
}

std::string Client::payload(const Draft& draft) const {
  const Signed statement = Signed::sign(draft.commit.encode(site_.config.site), identity);
  return ByteWriter().put_sized(statement.bytes()).append(encode_receipts(draft.receipts)).take();
}

Status Client::commit(const Draft& draft) {
  TRY(await(send(lhash::COMMIT, lhash::Empty(), payload(draft))));
  note_applied(draft);
  return {};
}

void Client::note_applied(const Draft& draft) {
  txid = draft.commit.txid;
  for (const InodeChange& one : draft.commit.changes) {
    idata[one.inode] = {one.new_address, one.new_size, one.old_incarnation + 1, one.filegroup};
  }
}

Status Client::deposit(const std::vector<Receipt>& receipts) {
  TRY(await(send(lhash::DEPOSIT, lhash::Empty(), encode_receipts(receipts))));
  return {};
}

InodeNumber Client::create(FilegroupId filegroup) {
  const InodeNumber inode = next_inode();
  must(commit({creation(inode, filegroup)}));
  return inode;
}

lhash::CreateFilegroupCall Client::filegroup_call(const std::string& name,
                                                  lhash::FilegroupKind kind) {
  lhash::CreateFilegroupCall call;
  call.set_name(name);
  call.set_kind(kind);
  call.set_top_inode(raw(next_inode()));
  call.set_key_commitment(system_random().make<Digest>().str());
  call.set_wrapped_key("the key of " + name);
  return call;
}

Result<lhash::Filegroup> Client::create_filegroup(const lhash::CreateFilegroupCall& call) {
  return await<lhash::Filegroup>(send(lhash::CREATE_FILEGROUP, call));
}

lhash::Filegroup Client::make_filegroup(const std::string& name, lhash::FilegroupKind kind) {
  lhash::Filegroup made = must(create_filegroup(filegroup_call(name, kind)));
  must(commit({creation(InodeNumber{made.top_inode()}, FilegroupId{made.id()})}));
  return made;
}

Result<lhash::Filegroup> Client::get_filegroup(const std::string& name, uint32_t id) {
  lhash::GetFilegroupCall call;
  call.set_id(id);
  call.set_name(name);
  return await<lhash::Filegroup>(send(lhash::GET_FILEGROUP, call));
}

Mounts::Mounts() {
  const lhash::Filegroup main = a.make_filegroup("main");
  filegroup = FilegroupId{main.id()};
  top = InodeNumber{main.top_inode()};
  a.release(top);
  file = a.create(filegroup);
}

Client Mounts::started(const Identity& identity, const std::string& label) {
  Client client(site, identity, label);
  must(client.attach(AttachCall::START));
  client.reclaim();
  return client;
}

Client Mounts::connected(const Identity& identity) {
  Client client(site, identity, "");
  client.connect();
  return client;
}

Identity Mounts::invite(people::PartyKind kind, const std::string& name) {
  Identity invitation = Identity::generate(system_random());
  people::InviteCall call;
  call.set_kind(kind);
  call.set_name(name);
  call.set_invite_key(invitation.public_key().str());
  call.set_lifetime_seconds(std::chrono::days(1) / std::chrono::seconds(1));
  must(a.call<people::InviteReply>(people::INVITE, call));
  return invitation;
}

Identity Mounts::enrol(people::PartyKind kind, const std::string& name) {
  Identity key = Identity::generate(system_random());
  must(join(invite(kind, name), key));
  return key;
}

Result<people::Party> Mounts::join(const Identity& invitation, const Identity& key) {
  people::JoinCall call;
  call.set_key_claim(
      std::string(KeyClaim::make(site.config.site, key, invitation.public_key()).bytes()));
  return connected(invitation).call<people::Party>(people::JOIN, call);
}

Identity Mounts::add_user(const std::string& name, Access access) {
  Identity key = enrol(people::USER, name);
  if (access != Access::kNone) must(a.call(people::SET_MEMBER, member_call(name, access)));
  return key;
}

people::SetMemberCall Mounts::member_call(const std::string& name, Access access) {
  Client admin = connected(site.admin);
  people::ListPartiesCall query;
  query.set_name(name);
  const auto found = must(admin.call<people::ListPartiesReply>(people::LIST_PARTIES, query));
  people::SetMemberCall call;
  call.set_filegroup(raw(filegroup));
  call.set_user(name);
  call.set_access(raw(access));
  call.set_key_epoch(must(admin.get_filegroup("main")).key_epoch());
  for (const people::Recipient& recipient : found.parties(0).recipients()) {
    people::Wrap& wrap = *call.add_wraps();
    wrap.set_recipient_key(recipient.key());
    wrap.set_wrapped_key("for " + name);
  }
  return call;
}

InodeNumber Mounts::make_volume() {
  return InodeNumber{a.make_filegroup("disk", lhash::VOLUME).top_inode()};
}

void Mounts::outlive(const std::vector<Client*>& alive) {
  for (int third = 0; third < 3; ++third) {
    for (Client* client : alive) must(client->renew());
    site.clock.pass(kLease * 3 / 8);
  }
}

}  // namespace safius::lhashd
