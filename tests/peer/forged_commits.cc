// What lhashd must refuse from a user who has authenticated.
#include "common/statements/commit.h"
#include "common/wire/lhash.pb.h"
#include "tests/peer/peer.h"

namespace safius::peer {
namespace {

// A mount that has stored the block of one new inode, and has yet to commit it.
class Forger {
 public:
  static Result<Forger> start(const Profile& profile);

  Status forge_signatures();
  Status forge_contents();
  // Commits the inode, deletes it and retires, with replays in between.
  Status replay();

 private:
  Signed sign(const Commit& commit) const {
    return Signed::sign(commit.encode(self_->site), self_->identity);
  }
  Status send(std::string_view signed_commit, const Receipt* receipt) {
    return send_commit(lhashd_, signed_commit, receipt);
  }

  Forger(const Profile& profile, Connection lhashd, StoreStream stream, const BlockRef& block,
         Receipt receipt, Commit creation)
      : self_(&profile.credentials),
        lhashd_(std::move(lhashd)),
        stream_(std::move(stream)),
        block_(block),
        receipt_(std::move(receipt)),
        creation_(std::move(creation)) {}

  const Credentials* self_;
  Connection lhashd_;
  StoreStream stream_;
  BlockRef block_;
  Receipt receipt_;
  Commit creation_;
};

Result<Forger> Forger::start(const Profile& profile) {
  const Nonce nonce = system_random().make<Nonce>();
  ASSIGN(Connection lhashd, Connection::open(profile, profile.lhashd));
  ASSIGN(const MountId mount, attach(lhashd, nonce));
  ASSIGN(StoreStream stream, StoreStream::open(profile, nonce));
  ASSIGN(const BlockRef block, stream.upload(make_inode_number(mount, 1)));
  ASSIGN(Receipt receipt, stream.apply(OperationKind::kStore, block));
  Commit creation{.user = kAdministrator,
                  .signer = profile.credentials.identity.public_key(),
                  .nonce = nonce,
                  .txid = 1,
                  .grants = {receipt.grant.digest()},
                  .changes = {{.inode = block.inode,
                               .filegroup = block.filegroup,
                               .new_address = block.address,
                               .new_size = block.size}}};
  return Forger(profile, std::move(lhashd), std::move(stream), block, std::move(receipt),
                std::move(creation));
}

Status Forger::forge_signatures() {
  const Identity stranger = Identity::generate(system_random());
  const Signed good = sign(creation_);
  report("altered signature", send(flip_bit(good.bytes(), 40), &receipt_));
  report("altered body", send(flip_bit(good.bytes(), Signature::kSize), &receipt_));

  Commit theirs = creation_;
  theirs.signer = stranger.public_key();
  report("stranger as signer",
         send(Signed::sign(theirs.encode(self_->site), stranger).bytes(), &receipt_));
  const std::string elsewhere = creation_.encode(system_random().make<SiteId>());
  report("other site", send(Signed::sign(elsewhere, self_->identity).bytes(), &receipt_));

  const Receipt self_granted{receipt_.subject,
                             Signed::sign(std::string(receipt_.grant.body()), self_->identity)};
  report("grant signed by the user", send(good.bytes(), &self_granted));
  report("deposit of a grant signed by the user", send_deposit(lhashd_, self_granted));
  const Receipt mismatched{stream_.sign(stream_.next_request(OperationKind::kStore, block_)),
                           receipt_.grant};
  report("grant of another request", send(good.bytes(), &mismatched));
  report("receipt left out", send(good.bytes(), nullptr));
  return {};
}

Status Forger::forge_contents() {
  const auto attempt = [this](std::string_view name, auto change) {
    Commit commit = creation_;
    change(commit);
    report(name, send(sign(commit).bytes(), &receipt_));
  };
  attempt("other user", [](Commit& c) { c.user = UserId{2}; });
  attempt("other nonce", [](Commit& c) { c.nonce = system_random().make<Nonce>(); });
  attempt("gap in the txids", [](Commit& c) { c.txid = 2; });
  attempt("block never granted", [](Commit& c) { c.changes[0].new_address.bytes[0] ^= 1; });
  attempt("foreign filegroup", [](Commit& c) { c.changes[0].filegroup = FilegroupId{99}; });
  attempt("the root as a new inode", [this](Commit& c) { c.changes[0].inode = stream_.root(); });

  lhash::LockCall peek;
  peek.add_inodes(raw(stream_.root()));
  lhash::LockReply peeked;
  TRY(lhashd_.call(lhash::LOCK, peek, peeked));
  const lhash::Idata& root = peeked.entries(0).idata();
  attempt("deleting the root with no lock", [&](Commit& c) {
    c.changes = {{.inode = stream_.root(),
                  .state = InodeState::kDeleted,
                  .filegroup = block_.filegroup,
                  .old_incarnation = root.incarnation(),
                  .old_address = Address::parse(root.address()).value_or(Address{})}};
  });
  return {};
}

Status Forger::replay() {
  const Signed created = sign(creation_);
  TRY(send(created.bytes(), &receipt_));
  TRY(send(created.bytes(), &receipt_));  // The last commit may be sent again.

  Commit deletion = creation_;
  deletion.grants.clear();
  deletion.changes = {{.inode = block_.inode,
                       .state = InodeState::kDeleted,
                       .filegroup = block_.filegroup,
                       .old_incarnation = 1,
                       .old_address = block_.address}};
  report("txid used twice", send(sign(deletion).bytes(), nullptr));
  deletion.txid = 2;
  TRY(send(sign(deletion).bytes(), nullptr));
  report("replay of an older commit", send(created.bytes(), &receipt_));

  ASSIGN(const Receipt freed, stream_.apply(OperationKind::kFree, block_));
  TRY(send_deposit(lhashd_, freed));
  lhash::Empty empty;
  return lhashd_.call(lhash::RETIRE, empty, empty);
}

}  // namespace

Status forge_commits(const Profile& profile) {
  ASSIGN(Forger forger, Forger::start(profile));
  TRY(forger.forge_signatures());
  TRY(forger.forge_contents());
  return forger.replay();
}

}  // namespace safius::peer
