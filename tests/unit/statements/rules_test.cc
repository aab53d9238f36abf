#include "common/ledger/rules.h"

#include <map>

#include "common/ledger/merkle_map.h"
#include "tests/support/results.h"
#include "tests/support/sample_bytes.h"

namespace safius::testing {
namespace {

const auto kRulesSite = filled_with<SiteId>(1);
const auto kKey = filled_with<PublicKey>(7);
constexpr FilegroupId kGroup{2};

std::vector<RuleEdit> first_edits() {
  return {RuleEdit::add_signer(kKey, kAdministrator, 0),
          RuleEdit::set_access(kGroup, kAdministrator, Access::kOwn)};
}

TEST(MerkleMap, MatchesTheDocumentedExample) {
  MerkleMap map(kRulesSite);
  for (int i = 0; i < 10; ++i) map.set(fmt::format("key{}", i), fmt::format("value{}", i));
  EXPECT_EQ(map.root().hex(), "243d1e921aa51bfafd1756166267b06b9c73d56d2de2dd4bc70749d4cc66f2df");
}

TEST(MerkleMap, RootDependsOnContentsAlone) {
  std::minstd_rand random(1);
  MerkleMap map(kRulesSite);
  std::map<std::string, std::string> model;
  for (int step = 0; step < 2000; ++step) {
    const std::string key = std::to_string(random() % 60);
    const auto model_before = model;
    const Digest root_before = map.root();
    if (random() % 3 == 0) {
      map.erase(key);
      model.erase(key);
    } else {
      map.set(key, model[key] = std::string(random() % 3, 'v'));
    }
    ASSERT_EQ(map.root() == root_before, model == model_before);
    ASSERT_EQ(map.find(key).value_or("none"), model.contains(key) ? model[key] : "none");
    if (step % 20 != 0) continue;
    MerkleMap fresh(kRulesSite);
    for (const auto& [name, value] : model) fresh.set(name, value);
    ASSERT_EQ(map.root(), fresh.root());
  }
  for (const auto& [name, value] : model) map.erase(name);
  EXPECT_EQ(map.root(), Digest());
}

TEST(MerkleMap, ACopyIsIndependent) {
  MerkleMap map(kRulesSite);
  map.set("a", "1");
  map.set("b", "2");
  MerkleMap copy = map;
  copy.set("a", "3");
  copy.erase("b");
  EXPECT_EQ(map.find("a"), "1");
  EXPECT_EQ(map.find("b"), "2");
  EXPECT_NE(map.root(), copy.root());
}

TEST(Rules, ChangeOnlyWhenApplied) {
  Rules rules(kRulesSite);
  const Digest empty = rules.hash();
  const RuleChange change = rules.propose(first_edits());
  must(rules.check(change));
  EXPECT_EQ(rules.hash(), empty);
  EXPECT_FALSE(rules.user_of(kKey, 0));

  must(rules.apply(change));
  EXPECT_EQ(rules.incarnation(), 1U);
  EXPECT_EQ(rules.user_of(kKey, 1 << 30), kAdministrator);
  EXPECT_EQ(rules.access(kGroup, kAdministrator), Access::kOwn);
  EXPECT_EQ(rules.access(kGroup, UserId{2}), Access::kNone);
  EXPECT_EQ(change.root.hex(), "cd3774d40783f1e99fbaf1ab91aa922f3d00cbb4ea44fd5a98596a8298e6cc69");
  EXPECT_EQ(rules.hash().hex(), "06a190b887960a8b2385d08082559720fe5c96160f91b2515608b6d6a74e49db");
}

TEST(Rules, RefuseAChangeOutOfTurnOrWithAWrongRootOrEdit) {
  Rules rules(kRulesSite);
  const RuleChange first = rules.propose(first_edits());
  must(rules.apply(first));
  const Digest before = rules.hash();
  EXPECT_TRUE(fails_with(rules.apply(first), Errc::kInvalid, "out of turn"));

  RuleChange change = rules.propose({RuleEdit::remove_signer(kKey)});
  change.incarnation = 3;
  EXPECT_TRUE(fails_with(rules.apply(change), Errc::kInvalid, "out of turn"));
  change.incarnation = 2;
  change.root = first.root;
  EXPECT_TRUE(fails_with(rules.apply(change), Errc::kInvalid, "root"));
  EXPECT_TRUE(fails_with(rules.apply(rules.propose({{"x", "y"}})), Errc::kInvalid, "malformed"));
  EXPECT_EQ(rules.hash(), before);
  EXPECT_EQ(rules.user_of(kKey, 0), kAdministrator);
}

TEST(Rules, ASignerExpires) {
  Rules rules(kRulesSite);
  must(rules.apply(rules.propose({RuleEdit::add_signer(kKey, UserId{3}, 1000)})));
  EXPECT_EQ(rules.user_of(kKey, 999), UserId{3});
  EXPECT_FALSE(rules.user_of(kKey, 1000));
}

TEST(Rules, UndoingGivesTheOldRootButANewHash) {
  Rules rules(kRulesSite);
  const Digest empty = rules.hash();
  must(rules.apply(rules.propose(first_edits())));
  const RuleChange undo = rules.propose(
      {RuleEdit::remove_signer(kKey), RuleEdit::set_access(kGroup, kAdministrator, Access::kNone)});
  must(rules.apply(undo));
  EXPECT_EQ(undo.root, Digest());
  EXPECT_NE(rules.hash(), empty);
  EXPECT_FALSE(rules.user_of(kKey, 0));
}

}  // namespace
}  // namespace safius::testing
