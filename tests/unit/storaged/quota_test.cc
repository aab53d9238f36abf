#include "storaged/quota.h"

#include "tests/unit/storaged/notary.h"

namespace safius::storaged {
namespace {

constexpr uint64_t kPieceBytes = 256 * kKiB;

class Quota : public SealingTest {
 protected:
  void set_quota(uint64_t bytes) { change_rules({RuleEdit::set_quota(kAlice, bytes)}); }

  static storage::SpaceReply ask(Client& client, uint64_t wanted) {
    storage::SpaceCall call;
    call.set_wanted_bytes(wanted);
    return must(client.call<storage::SpaceReply>(storage::SPACE, call));
  }

  // Stores without an allowance until it is refused.
  Blocks overdraw() {
    Blocks blocks;
    Result<Grant> granted;
    while (granted) granted = alice->put({blocks.emplace_back(make_blocks(1, kPieceBytes)[0])});
    EXPECT_TRUE(fails_with(granted, Errc::kQuota, "delete something"));
    blocks.pop_back();
    alice = open(kAlice, 1);
    return blocks;
  }
};

TEST_F(Quota, AllowancesShareWhatItLeaves) {
  set_quota(3 * kMiB);
  must(alice->put(make_blocks(2, kPieceBytes)));
  EXPECT_FALSE(ask(*alice, kMiB).is_limited_by_quota());
  const auto second = open(kAlice, 2);
  must(second->store(make_blocks(1, kPieceBytes)));
  const storage::SpaceReply reply = ask(*second, kGiB);
  EXPECT_TRUE(reply.is_limited_by_quota());
  EXPECT_EQ(reply.allowance_bytes(), 2 * kMiB - 2 * kPieceBytes);
  EXPECT_EQ(open(kAlice, 3)->space(kGiB, true), 0U);
  EXPECT_EQ(open(kBob, 1)->space(8 * kMiB), 8 * kMiB);

  const storage::StatusReply status = alice->status();
  EXPECT_TRUE(status.has_quota());
  EXPECT_EQ(status.quota_bytes(), 3 * kMiB);
  EXPECT_EQ(status.used_bytes(), 2 * kPieceBytes);
  EXPECT_FALSE(open(kBob, 1)->status().has_quota());
}

TEST_F(Quota, NothingGoesPastTheSlack) {
  set_quota(kMiB);
  const Blocks blocks = overdraw();
  EXPECT_EQ(alice->status().used_bytes(), kMiB + kQuotaSlackBytes);
  must(alice->store(make_blocks(15, kPieceBytes)));
  EXPECT_TRUE(fails_with(alice->store(make_blocks(1, kPieceBytes)), Errc::kQuota));

  // Each inode is charged for a block that they share.
  alice = open(kAlice, 2);
  must(alice->store({blocks[0]}));
  EXPECT_TRUE(fails_with(alice->request(stores({blocks[0]}, InodeNumber{8})), Errc::kQuota));
}

TEST_F(Quota, AUserWhoHasTakenTheSlackCanStillShrinkAndDelete) {
  set_quota(0);
  const Blocks blocks = overdraw();
  const Blocks smaller = make_blocks(1, kPieceBytes - 1);
  must(alice->store(smaller));
  must(alice->request({stores(smaller)[0], frees(blocks)[0]}));
  must(alice->request(frees({blocks[1]})));
  EXPECT_TRUE(alice->put(make_blocks(1, kPieceBytes)));
}

TEST_F(Quota, ALoweredOneLeavesPromisesAndDeletingAlone) {
  const uint64_t allowance = 24 * space_cost(kPieceBytes);
  ASSERT_EQ(alice->space(allowance), allowance);
  set_quota(0);
  EXPECT_EQ(alice->space(allowance), 0U);
  const std::array halves{make_blocks(12, kPieceBytes), make_blocks(12, kPieceBytes)};
  for (const Blocks& half : halves) must(alice->store(half));
  for (const Blocks& half : halves) must(alice->request(stores(half)));

  // Each step stores before it frees, and all of them store more than the slack.
  restart();
  for (const Blocks& half : halves) {
    for (const TestBlock& block : half) {
      must(alice->put(make_blocks(1, kPieceBytes - 1)));
      must(alice->request(frees({block})));
    }
  }
  EXPECT_EQ(overdraw().size(), kQuotaSlackBytes / kPieceBytes);
}

TEST_F(Quota, HeldBlocksCountAgainstNobody) {
  set_quota(kMiB);
  const Blocks blocks = make_blocks(4, kPieceBytes);
  must(alice->put(blocks));
  EXPECT_EQ(alice->space(kMiB), 0U);
  must(notary.order({.holds = Holds{1, 1, {1}}}));
  must(alice->request(frees(blocks)));
  EXPECT_EQ(ask(*alice, kMiB).allowance_bytes(), kMiB);
  EXPECT_EQ(ask(*alice, kMiB).held_bytes(), kMiB);
}

TEST_F(SealingTest, SpaceNamesHeldBlocksThatWereDroppedTooLateForItsCompaction) {
  const Blocks held = make_blocks(1, 5000);
  const Blocks dead = make_blocks(4, 5000);
  must(alice->put(held));
  must(notary.order({.holds = Holds{1, 1, {1}}}));
  must(alice->put(dead));
  for (const Blocks& blocks : {held, dead}) must(alice->request(frees(blocks)));

  Gate copy(disk, FaultyDisk::Action::kRead);
  storage::SpaceCall call;
  call.set_wanted_bytes(UINT64_MAX);
  call.set_reclaim(true);
  auto reply = alice->start(storage::SPACE, call);
  copy.wait_for_arrival();
  must(notary.order(
      {.holds = Holds{1, 1, {}}, .adjustments = {{AdjustmentKind::kDrop, held[0].address}}}));
  copy.open();
  EXPECT_EQ(must(Client::finish<storage::SpaceReply>(std::move(reply))).held_bytes(), 5000U);
  EXPECT_EQ(alice->status().held_bytes(), 0U);
}

TEST_F(SealingTest, AFullStoreStillTakesACheckpointAndOrders) {
  change_rules({RuleEdit::add_signer(notary.keys.lhashd, kLhashdUser, 0),
                RuleEdit::set_access(kCheckpointFilegroup, kLhashdUser, Access::kOwn)});
  config.capacity_bytes = 4 * kMiB;
  restart();
  EXPECT_FALSE(alice->status().is_short_of_space());
  while (alice->space(kMiB) > 64 * kKiB) must(alice->put(make_blocks(1, 60000)));
  EXPECT_TRUE(alice->status().is_short_of_space());
  while (alice->put(make_blocks(20, 15000))) continue;
  const uint64_t blocks = alice->status().blocks();

  const auto lhashd = must(connect(lhashd_identity()));
  must(lhashd->open(kLhashdUser, Nonce()));
  EXPECT_GT(lhashd->space(kMiB), 0U);
  const Blocks pages = make_blocks(10, 15000);
  must(lhashd->store(pages));
  must(lhashd->request(stores(pages, kInode, kCheckpointFilegroup)));
  EXPECT_EQ(alice->status().checkpoint_bytes(), 150000U);
  EXPECT_EQ(alice->status().blocks(), blocks);

  config.capacity_bytes = kMiB;
  restart();
  EXPECT_TRUE(fails_with(alice->request(frees(pages)), Errc::kNoSpace));
  EXPECT_TRUE(notary.order({.holds = Holds()}));
}

}  // namespace
}  // namespace safius::storaged
