#include "common/ledger/sealed_ledger.h"

#include <gtest/gtest.h>

#include <random>

#include "common/ledger/merkle_map.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"

namespace safius::testing {
namespace {

class Sealing : public ::testing::Test {
 protected:
  Sealing() { reopen(); }

  void reopen() {
    ledger_.reset();
    ledger_ = must(SealedLedger::open(system_disk(), dir_ / "ledger", keys_));
  }

  std::string seal_of(const LedgerRoots& roots) {
    const Seal seal{{++sequence_, {}}, roots};
    return Seal::countersign(Signed::sign(seal.encode(keys_.site), storaged_), lhashd_);
  }

  void commit(LedgerDraft draft) {
    const auto hashed = must(ledger_->hash(std::move(draft)));
    must(ledger_->commit(*hashed, seal_of(hashed->roots())));
  }

  const TempDir dir_;
  const Identity storaged_ = Identity::generate(system_random());
  const Identity lhashd_ = Identity::generate(system_random());
  const ServerKeys keys_{{}, storaged_.public_key(), lhashd_.public_key()};
  const MerkleHasher hasher_{keys_.site};
  uint64_t sequence_ = 0;
  std::unique_ptr<SealedLedger> ledger_;
};

TEST_F(Sealing, HasTheRootOfAPlainMerkleMapAsItGrowsAndShrinks) {
  std::mt19937 random(1);
  MerkleMap model(keys_.site);
  const auto name_of = [&](const std::string& key) {
    return RowName{LedgerTree::kFacts, hasher_.path(key)};
  };
  for (const auto& [changes, percent_erased] :
       {std::pair(1, 0U), {63, 0}, {3, 0}, {3000, 0}, {10, 50}, {9000, 90}, {30000, 100}}) {
    LedgerDraft draft = ledger_->draft();
    for (int i = 0; i < changes; ++i) {
      const std::string key = std::to_string(random() % 2500);
      const std::string row = random() % 100 < percent_erased ? "" : std::to_string(random());
      if (random() % 2 == 0) must(draft.row(name_of(key)));
      draft.set_row(name_of(key), row);
      row.empty() ? model.erase(key) : model.set(key, row);
    }
    const auto hashed = must(ledger_->hash(std::move(draft)));
    ASSERT_EQ(hashed->roots().facts, model.root());
    for (int i = 0; i < 2500; i += 25) {
      const RowName name = name_of(std::to_string(i));
      const std::string row(model.find(std::to_string(i)).value_or(""));
      EXPECT_EQ(must(must(hashed->witness(name)).check(hasher_, model.root(), name.path)), row);
      EXPECT_EQ(must(hashed->hash_under(name, kPathBits)),
                row.empty() ? Digest{} : hasher_.leaf(name.path, row));
      EXPECT_EQ(must(hashed->hash_under(name, 0)), model.root());
    }
    must(ledger_->commit(*hashed, seal_of(hashed->roots())));
  }
}

TEST_F(Sealing, WitnessesPathsThatWereChosenToBeAlike) {
  const auto name_of = [](int first, int last) {
    RowName name{LedgerTree::kFacts};
    name.path.bytes[0] = static_cast<uint8_t>(first);
    name.path.bytes[31] = static_cast<uint8_t>(last);
    return name;
  };
  LedgerDraft draft = ledger_->draft();
  for (int last = 0; last < 200; ++last) draft.set_row(name_of(0, last), "row");
  commit(std::move(draft));
  reopen();
  const auto sealed = must(ledger_->hash(ledger_->draft()));
  for (const int first : {0, 1, 128}) {
    for (const int last : {0, 199, 200, 255}) {
      const RowName name = name_of(first, last);
      EXPECT_EQ(
          must(must(sealed->witness(name)).check(hasher_, ledger_->seal().roots.facts, name.path)),
          first == 0 && last < 200 ? "row" : "");
    }
  }
}

TEST_F(Sealing, TakesOnlyRootsThatBothSigned) {
  {
    LedgerDraft draft = ledger_->draft();
    draft.set_fact("key", "value");
    const auto hashed = must(ledger_->hash(std::move(draft)));
    EXPECT_TRUE(fails_with(ledger_->commit(*hashed, seal_of({})), Errc::kInvalid));
    const Signed proposal = Signed::sign(Seal{{1, {}}, hashed->roots()}.encode({}), storaged_);
    EXPECT_FALSE(ledger_->commit(*hashed, Seal::countersign(proposal, storaged_)));
    must(ledger_->commit_part(*hashed));
  }
  ledger_.reset();
  EXPECT_TRUE(
      fails_with(SealedLedger::open(system_disk(), dir_ / "ledger", keys_), Errc::kCorrupt));
}

TEST_F(Sealing, ChargesTheStorerUntilAnyWriterFreesAndListsWhatIsHeld) {
  const std::array users{UserId{1}, UserId{2}};
  const std::array signers{storaged_.public_key(), lhashd_.public_key()};
  const FilegroupId filegroup{1};
  const BlockRef block{system_random().make<Address>(), 100, InodeNumber{7}, filegroup};
  const auto apply = [&](const Subject& subject) {
    LedgerDraft draft = ledger_->draft();
    const auto breach = must(apply_to_ledger(draft, subject));
    commit(std::move(draft));
    return !breach;
  };
  const auto request = [&](size_t user, OperationKind kind) {
    return Request{users[user], signers[user], {}, 0, {{kind, block}}};
  };
  const auto usage = [&] {
    LedgerDraft draft = ledger_->draft();
    return must(read_fact<Amount>(draft, fact_key(Fact::kUsage, users[0])));
  };
  const auto count_held = [&] {
    size_t count = 0;
    must(ledger_->scan_held(0, [&](const Address&, uint32_t, uint32_t) { return ++count > 0; }));
    return count;
  };
  EXPECT_FALSE(apply(request(0, OperationKind::kStore)));
  RuleChange change{1};
  for (const size_t user : {0, 1}) {
    change.edits.push_back(RuleEdit::add_signer(signers[user], users[user], 0));
    change.edits.push_back(RuleEdit::set_access(filegroup, users[user], Access::kWrite));
  }
  EXPECT_TRUE(apply(change));
  EXPECT_FALSE(apply(change));
  EXPECT_TRUE(apply(request(0, OperationKind::kStore)));
  EXPECT_FALSE(apply(request(0, OperationKind::kStore)));
  EXPECT_EQ(usage(), (Amount{1, 100}));

  EXPECT_TRUE(apply(Order{1, Holds{1, 1, {1}}}));
  EXPECT_FALSE(apply(Order{1, Holds{1, 1, {}}}));
  EXPECT_TRUE(apply(request(1, OperationKind::kFree)));
  EXPECT_EQ(usage(), Amount());
  EXPECT_EQ(count_held(), 1U);
  EXPECT_TRUE(apply(Order{2, Holds{1, 1, {}}, "", {{AdjustmentKind::kDrop, block.address}}}));
  EXPECT_EQ(count_held(), 0U);
  EXPECT_EQ(ledger_->seal().roots.blocks, Digest{});
}

}  // namespace
}  // namespace safius::testing
