#include "tests/unit/verdicts/courtroom.h"

namespace safius::testing {
namespace {

using Names = std::vector<std::string>;

// Each case runs with the block's store in the chain, and with it pruned.
class Guilt : public Courtroom, public ::testing::WithParamInterface<bool> {
 protected:
  Guilt() : block_(storer_.store("the block", share_)) {
    if (GetParam()) must(prune());
  }

  // The only finding is this verdict, and its proof holds only as it is.
  void expect_verdict(Offence offence, const Names& guilty = {"storaged"}) {
    const std::vector<court::Finding> found = findings();
    ASSERT_EQ(found.size(), 1U);
    EXPECT_EQ(found[0].kind(), name_of(offence));
    court::GetProofCall call;
    call.set_number(found[0].number());
    court::GetProofReply reply;
    must(line_->call(court::GET_PROOF, call, reply));
    std::string proof = reply.piece();
    const Verdict verdict = must(verify_proof(must(PublicKeys::parse(keys_.to_text())), proof));
    EXPECT_EQ(verdict.offence, offence);
    EXPECT_EQ(verdict.guilty, guilty);

    EXPECT_FALSE(verify_proof(keys_, proof + '\0'));
    for (size_t i = 0; i < proof.size(); ++i) {
      ASSERT_FALSE(verify_proof(keys_, std::string_view(proof).substr(0, i))) << "cut at " << i;
      const auto bit = static_cast<char>(1 << i % 8);
      proof[i] = static_cast<char>(proof[i] ^ bit);
      ASSERT_FALSE(verify_proof(keys_, proof)) << "byte " << i << " is not covered";
      proof[i] = static_cast<char>(proof[i] ^ bit);
    }
  }

  void expect_no_proof() {
    const std::vector<court::Finding> found = findings();
    ASSERT_EQ(found.size(), 1U);
    EXPECT_EQ(found[0].kind(), "unresponsive");
    EXPECT_EQ(found[0].proof_bytes(), 0U);
    EXPECT_EQ(found[0].guilty_size(), 0);
  }

  void expect_pruning_to_stop(Errc code) {
    const lhash::StatusReply before = status();
    EXPECT_TRUE(fails_with(prune(), code));
    EXPECT_EQ(status().sealed_sequence(), before.sealed_sequence());
    EXPECT_GE(status().signatures(), before.signatures());
  }

  void claim(ClaimKind kind) {
    court::DisputeCall call;
    call.set_claim(std::string(sign_claim(kind, block_.address).bytes()));
    court::DisputeReply reply;
    must(line_->call(court::DISPUTE, call, reply));
  }

  const BlockRef block_;
  const Operation free_{OperationKind::kFree, block_};
};

INSTANTIATE_TEST_SUITE_P(Pruned, Guilt, ::testing::Bool());

TEST_P(Guilt, ADeniedBlock) {
  liar_.alter_testimony = [](Testimony& said, std::string& bytes) {
    said.found = {};
    bytes.clear();
  };
  EXPECT_EQ(dispute(block_.address).outcome(), court::DisputeReply::FAULT);
  expect_verdict(Offence::kLostBlock);
  liar_.alter_testimony = {};
  EXPECT_EQ(dispute(block_.address).outcome(), court::DisputeReply::INTACT);
  EXPECT_EQ(findings().at(0).state(), court::Finding::MENDED);
}

TEST_P(Guilt, AnAlteredBlock) {
  liar_.alter_testimony = [&](Testimony& said, std::string& bytes) {
    bytes = "other bytes";
    said.found = {storer_.address_of(bytes).bytes};
  };
  dispute(block_.address);
  expect_verdict(Offence::kLostBlock);
}

TEST_P(Guilt, ABlockThatIsSignedForAndKeptBack) {
  liar_.alter_testimony = [](Testimony&, std::string& bytes) { bytes.clear(); };
  EXPECT_EQ(dispute(block_.address).outcome(), court::DisputeReply::FAULT);
  expect_no_proof();
}

TEST_P(Guilt, ARollback) {
  dispute(block_.address);
  liar_.forget_links(1);
  expect_pruning_to_stop(Errc::kRolledBack);
  expect_verdict(Offence::kRollback);
}

TEST_P(Guilt, AForkOfTheSameLength) {
  dispute(block_.address);
  liar_.forget_links(1);
  liar_.grant(Storer(admin_, kAdministrator).sign(free_));
  expect_pruning_to_stop(Errc::kRolledBack);
  expect_verdict(Offence::kFork);
}

TEST_P(Guilt, AForkThatHasGrown) {
  dispute(block_.address);
  liar_.forget_links(1);
  for (int i = 0; i < 4; ++i) liar_.grant(Storer(admin_, kAdministrator).sign(free_));
  expect_pruning_to_stop(Errc::kRolledBack);
  expect_verdict(Offence::kFork);
}

TEST_P(Guilt, ALostLink) {
  storer_.send(free_);
  liar_.shows_links = false;
  liar_.alter_testimony = [](Testimony& said, std::string&) { said.found = {}; };
  expect_pruning_to_stop(Errc::kCorrupt);
  expect_verdict(Offence::kLostLink);
}

TEST_P(Guilt, ALinkThatIsKeptBack) {
  storer_.send(free_);
  liar_.shows_links = false;
  expect_pruning_to_stop(Errc::kUnavailable);
  expect_no_proof();
}

TEST_P(Guilt, AFreeWithAForgedSignature) {
  liar_.grant(Signed::sign(std::string(storer_.sign(free_).body()), site_.storaged_identity()));
  expect_pruning_to_stop(Errc::kCorrupt);
  expect_verdict(Offence::kForgedLink);
}

TEST_P(Guilt, AStoreUnderTheServersOwnKey) {
  const Identity& server = site_.storaged_identity();
  const Request request{kBob, server.public_key(), {}, 0, {{OperationKind::kStore, block_}}};
  liar_.grant(Signed::sign(request.encode(keys_.servers.site), server));
  expect_pruning_to_stop(Errc::kCorrupt);
  expect_verdict(Offence::kIllegalGrant);
}

TEST_P(Guilt, AStoreThatIsChargedTwice) {
  liar_.grant(Signed(liar_.chain().back().subject));
  expect_pruning_to_stop(Errc::kCorrupt);
  expect_verdict(Offence::kIllegalGrant);
}

TEST_P(Guilt, AStoreWithAnotherSize) {
  BlockRef larger = block_;
  ++larger.size;
  liar_.grant(storer_.sign({OperationKind::kStore, larger}));
  expect_pruning_to_stop(Errc::kCorrupt);
  expect_verdict(Offence::kIllegalGrant);
}

TEST_P(Guilt, AFreeGrantedToAReader) {
  set_bob(Access::kRead);
  liar_.grant(Storer(bob_, kBob).sign(free_));
  expect_pruning_to_stop(Errc::kCorrupt);
  expect_verdict(Offence::kIllegalGrant, {"storaged", "bob"});
}

TEST_P(Guilt, AFreeThatWasHeldBackUntilItsWriterHadLeft) {
  set_bob(Access::kWrite);
  const Signed request = Storer(bob_, kBob).sign(free_);
  set_bob(Access::kNone);
  liar_.grant(request);
  expect_pruning_to_stop(Errc::kCorrupt);
  expect_verdict(Offence::kIllegalGrant);
}

TEST_P(Guilt, AChargeForABlockThatNobodyStored) {
  storer_.store("another block", share_);
  liar_.alter_ledger = [&](LedgerDraft& draft) {
    draft.set_entry(storer_.address_of("nothing"), must(draft.entry(block_.address)));
  };
  expect_pruning_to_stop(Errc::kCorrupt);
  expect_verdict(Offence::kFalseLedger);
}

TEST_P(Guilt, ABlockLeftOutOfTheLedger) {
  storer_.store("another block", share_);
  liar_.alter_ledger = [&](LedgerDraft& draft) { draft.set_entry(block_.address, {}); };
  expect_pruning_to_stop(Errc::kCorrupt);
  expect_verdict(Offence::kFalseLedger);
}

TEST_P(Guilt, AnInflatedSum) {
  storer_.store("another block", share_);
  liar_.alter_ledger = [](LedgerDraft& draft) {
    draft.set_fact(fact_key(Fact::kUsage, kBob), std::string(16, '\1'));
  };
  expect_pruning_to_stop(Errc::kCorrupt);
  expect_verdict(Offence::kFalseLedger);
}

TEST_P(Guilt, ALedgerThatIsNotShown) {
  storer_.store("another block", share_);
  liar_.alter_ledger = [&](LedgerDraft& draft) { draft.set_entry(block_.address, {}); };
  liar_.shows_rows = false;
  expect_pruning_to_stop(Errc::kUnavailable);
  expect_no_proof();
}

TEST_P(Guilt, ASealThatIsNotTaken) {
  storer_.store("another block", share_);
  liar_.takes_seals = false;
  expect_pruning_to_stop(Errc::kUnavailable);
  expect_no_proof();
  liar_.takes_seals = true;
  EXPECT_EQ(must(prune()).signatures_after(), 1U);
  EXPECT_EQ(status().open_findings(), 0U);
}

TEST_P(Guilt, AUserDeniesAStore) {
  claim(ClaimKind::kNotStored);
  expect_verdict(Offence::kFalseClaim, {"admin"});
}

TEST_P(Guilt, AUserClaimsABlockThatItFreed) {
  claim(ClaimKind::kOwed);
  storer_.send(free_);
  if (GetParam()) must(prune());
  EXPECT_EQ(dispute(block_.address).outcome(), court::DisputeReply::NOT_OWED);
  claim(ClaimKind::kNotStored);
  EXPECT_TRUE(findings().empty());
  claim(ClaimKind::kOwed);
  expect_verdict(Offence::kFalseClaim, {"admin"});
}

}  // namespace
}  // namespace safius::testing
