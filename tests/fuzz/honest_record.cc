#include "tests/fuzz/honest_record.h"

#include "common/crypto/box_key.h"
#include "common/crypto/cipher.h"
#include "common/statements/commit.h"
#include "common/statements/dispute.h"
#include "lhashd/proof/bad_tree.h"
#include "tests/fuzz/cast.h"
#include "tests/fuzz/target.h"

namespace safius::fuzz {
namespace {

constexpr FilegroupId kMallorysShare{2};
constexpr InodeNumber kMallorysInode = make_inode_number(MountId{2}, 1);

class Recorder {
 public:
  HonestRecord record_all() {
    record_.keys = {kServers,
                    {{kAliceId, {"alice", {kAlice.public_key()}}},
                     {kMalloryId, {"mallory", {kMallory.public_key()}}}}};
    grant("rules",
          signed_by(kLhashd,
                    RuleChange{1,
                               {},
                               {RuleEdit::add_signer(kAlice.public_key(), kAliceId, 0),
                                RuleEdit::add_signer(kMallory.public_key(), kMalloryId, 0),
                                RuleEdit::set_access(kShare, kAliceId, Access::kOwn),
                                RuleEdit::set_access(kMallorysShare, kMalloryId, Access::kOwn)}}));
    record_alice();
    record_mallory();
    return std::move(record_);
  }

 private:
  const Position& head() const { return record_.positions.back(); }

  Digest keep(const std::string& name, const Signed& statement) {
    record_.statements[name] = statement.bytes();
    return statement.digest();
  }

  void grant(const std::string& name, const Signed& subject) {
    const Subject verified = sure(verify_subject(kSite, kServers.lhashd, subject));
    INVARIANT(!sure(apply_to_ledger(ledger_, verified)));
    const Receipt& link = record_.chain.emplace_back(granted(subject, head()));
    keep(name, subject);
    const Digest digest = keep("grant of " + name, link.grant);
    record_.positions.push_back({record_.chain.size(), digest});
    keep("link of " + name,
         signed_by(
             kStoraged,
             Testimony{digest, head(), {}, head().sequence, sha256({bytes_of(subject.bytes())})}));
  }

  void testify(const std::string& when, ClaimKind kind) {
    const Address& block = record_.block;
    const Digest found = kind == ClaimKind::kOwed ? Digest{block.bytes} : Digest{};
    keep("block " + when, signed_by(kStoraged, Testimony{{}, head(), block, 0, found}));
    keep("claim " + when,
         signed_by(kAlice, Claim{kAliceId, kAlice.public_key(), kind, block, head()}));
  }

  void seal() {
    auto& trees = record_.sealed_trees;
    for (const auto& [name, row] : ledger_.rows()) {
      trees.try_emplace(name.tree, kSite).first->second.set(name.path, row.after);
    }
    record_.sealed = {head(),
                      {trees.at(LedgerTree::kBlocks).root(), trees.at(LedgerTree::kFacts).root()}};
    const Signed proposal = signed_by(kStoraged, record_.sealed);
    keep("proposal", proposal);
    record_.seal = Seal::countersign(proposal, kLhashd);
  }

  void record_alice() {
    const BlockRef block = block_of("alice's block");
    record_.block = block.address;
    testify("before", ClaimKind::kNotStored);
    grant("store", signed_by(kAlice, alice_asks(0, OperationKind::kStore, block)));
    testify("stored", ClaimKind::kOwed);
    seal();
    const Signed free = signed_by(kAlice, alice_asks(1, OperationKind::kFree, block));
    grant("free", free);
    testify("freed", ClaimKind::kNotStored);
    keep("writers for alice", signed_by(kLhashd, Writers{free.digest(), kShare, {kAliceId}}));
  }

  void commit_bad_tree(const std::string& name, const Trail& trail, const BlockRef& top) {
    const Commit commit{
        kMalloryId,
        kMallory.public_key(),
        kNonce,
        1,
        {head().grant},
        {{kMallorysInode, InodeState::kLive, kMallorysShare, 0, {}, top.address, top.size}}};
    const Digest digest = keep(name + " commit", signed_by(kMallory, commit));
    const std::string& bytes = record_.statements[name + " trail"] = trail.encode();
    keep(name + " standing",
         signed_by(kLhashd, InodeStanding{kMallorysInode,
                                          {top.address, top.size, 1, kMallorysShare},
                                          head(),
                                          sha256({bytes_of(bytes)}),
                                          {digest}}));
  }

  void record_mallory() {
    const std::string box = seal_box({}, {}, bytes_of("no inode"), fixed_random);
    const std::string bytes = ByteWriter().put(kFormatVersion).put(uint32_t{1}).append(box).take();
    const BlockRef block{block_of(bytes).address, block_of(bytes).size, kMallorysInode,
                         kMallorysShare};
    Request request{kMalloryId, kMallory.public_key(), kNonce, 0, {{OperationKind::kStore, block}}};
    grant("mallory's store", signed_by(kMallory, request));
    commit_bad_tree("malformed",
                    {Trail::End::kMalformed, derive_box_key({}, {}, bytes_of(box)), {bytes}},
                    block);
    commit_bad_tree("dangling", {}, block_of("never stored"));

    request.first_count = 1;
    request.operations[0].block.filegroup = kShare;
    const Digest refused = keep("trespass", signed_by(kMallory, request));
    keep("writers for mallory", signed_by(kLhashd, Writers{refused, kShare, {kAliceId}}));
  }

  HonestRecord record_;
  LedgerDraft ledger_{kSite, [](const RowName&) { return std::string(); }};
};

}  // namespace

const HonestRecord& HonestRecord::get() {
  static const HonestRecord record = Recorder().record_all();
  return record;
}

}  // namespace safius::fuzz
