#include "storaged/pack_format.h"
#include "tests/unit/storaged/notary.h"

namespace safius::storaged {
namespace {

namespace fs = std::filesystem;

constexpr uint64_t kRestart = 1000;

// The notary has the links up to `kept`. The chain goes on without it, to grant 5.
struct Diverged : SealingSite {
  Diverged() {
    must(alice->put(kept));
    must(notary.fetch());
    must(alice->put(abandoned));
    must(alice->request(frees({kept[0]})));
    must(append_rule(rules.propose({RuleEdit::remove_signer(identity_of(kBob).public_key())})));
  }

  void expect_restarted() {
    const storage::StatusReply status = alice->status();
    EXPECT_EQ(alice->head(), kRestart);
    EXPECT_EQ(status.blocks(), kept.size());
    EXPECT_EQ(status.rules_incarnation(), 1U);
    EXPECT_TRUE(alice->has(kept) && alice->lacks(abandoned));
  }

  const Blocks kept = make_blocks(3, 5000);
  const Blocks abandoned = make_blocks(2, 5000);
};

class Restarting : public ::testing::Test, public Diverged {};

TEST_F(Restarting, TheOfferedLedgerAndItsRulesReplaceTheChain) {
  must(notary.offer());
  EXPECT_EQ(alice->head(), 5U);
  must(notary.restart(kRestart));
  must(notary.restart(kRestart));
  expect_restarted();
  EXPECT_TRUE(fails_with(alice->store(abandoned), Errc::kFenced));
  EXPECT_FALSE(fs::exists(config.data_dir + "/offer"));
  must(notary.deliver());
  EXPECT_TRUE(notary.has_same_ledger());

  rebuild();
  expect_restarted();
  EXPECT_EQ(must(alice->open(kAlice, Nonce{{9}}, 3)).seal(), notary.sealed->countersigned());
  EXPECT_EQ(must(open(kBob, 1)->put(abandoned)).sequence, kRestart + 1);
  change_rules({RuleEdit::set_quota(kBob, kGiB)});
  must(notary.prune());
  must(alice->compact());
  rebuild();
  EXPECT_TRUE(alice->has(kept) && alice->has(abandoned));
}

TEST_F(Restarting, AnIndexOrASpareFromBeforeItDoesNotBringTheChainBack) {
  stop();
  fs::copy(config.data_dir, directory / "before", fs::copy_options::recursive);
  start();
  must(notary.offer());
  must(notary.restart(kRestart));
  for (const std::string part : {"/rules", "/index"}) {
    stop();
    fs::remove_all(config.data_dir + part);
    fs::copy(directory / "before" + part, config.data_dir + part);
    start();
    expect_restarted();
  }
}

TEST_F(Restarting, WrongOnesChangeNothing) {
  EXPECT_TRUE(fails_with(notary.restart(kRestart), Errc::kStale, "offer"));
  must(notary.offer());
  EXPECT_TRUE(fails_with(notary.restart(5), Errc::kStale, "past the head"));

  ledger::OfferRowsCall call;
  call.set_tree(raw(LedgerTree::kBlocks));
  ledger::OfferRowsReply reply;
  EXPECT_TRUE(fails_with(notary.call(ledger::OFFER_ROWS, call, reply, "junk"), Errc::kInvalid));
  call.set_is_first(true);
  must(notary.call(ledger::OFFER_ROWS, call, reply));
  EXPECT_TRUE(fails_with(notary.restart(kRestart), Errc::kInvalid, "roots"));
  EXPECT_EQ(must(alice->request(frees(abandoned))).sequence, 6U);
}

TEST_F(Restarting, OneThatWasRefusedIsNotHonouredLater) {
  must(notary.offer());
  const auto failed = std::make_shared<std::atomic<bool>>(false);
  disk.set_hook([failed](FaultyDisk::Action action, const std::string& path) -> Status {
    if (!path.ends_with(".pack") || action == FaultyDisk::Action::kRead) return {};
    if (action == FaultyDisk::Action::kSync && path.ends_with("02.pack")) *failed = true;
    return *failed ? Status(fail(Errc::kIo, "planted failure")) : Status();
  });
  EXPECT_TRUE(fails_with(notary.restart(kRestart), Errc::kIo, "planted"));
  disk.set_hook({});
  EXPECT_EQ(must(open(kAlice, 1)->request(frees({kept[1]}))).sequence, 6U);
  rebuild();
  EXPECT_EQ(alice->head(), 6U);
  EXPECT_TRUE(alice->has(abandoned));
}

TEST_F(SealingTest, ARestartEndsADoubtAndSortsSalvagedBlocksFromLostOnes) {
  const Blocks salvaged = make_blocks(2, 5000);
  const Blocks lost = make_blocks(2, 5000);
  restart();
  must(alice->put(salvaged));
  const fs::path damaged = packs().back();
  restart();
  must(alice->put(lost));
  const std::string unreadable = packs().back();
  must(notary.fetch());
  stop();
  flip_byte(damaged, contents_of(damaged).rfind(std::string(kRecordMagic) + '\x02') + 100);
  fail_action(disk, FaultyDisk::Action::kRead, Errc::kIo, unreadable);
  delete_index();
  start();
  EXPECT_TRUE(fails_with(alice->store(lost), Errc::kReadOnly));
  EXPECT_TRUE(fails_with(notary.challenge(), Errc::kReadOnly));
  EXPECT_EQ(alice->status().blocks(), 0U);

  must(notary.offer());
  must(notary.restart(kRestart));
  must(notary.deliver());
  restart();
  EXPECT_EQ(alice->status().blocks(), 4U);
  EXPECT_TRUE(alice->has(salvaged));
  EXPECT_EQ(alice->count(lost, storage::LoadReply::LOST), lost.size());
  EXPECT_TRUE(fails_with(notary.challenge(lost[0].address), Errc::kIo, "cannot tell"));
  EXPECT_EQ(must(open(kBob, 1)->put(lost)).sequence, kRestart + 1);
  EXPECT_TRUE(alice->has(lost));
}

class PowerCutInARestart : public ::testing::TestWithParam<double> {};

TEST_P(PowerCutInARestart, AtEachWriteLeavesOneChainOrTheOther) {
  for (uint64_t writes = 0;; ++writes) {
    SCOPED_TRACE(writes);
    Diverged site;
    must(site.notary.offer());
    site.disk.cut_power_after(writes);
    const bool granted = site.notary.restart(kRestart).has_value();
    const bool finished = granted && site.notary.deliver() && !site.disk.lost_power();
    site.crash(GetParam(), writes);
    site.start();
    const uint64_t head = site.alice->head();
    site.rebuild();
    EXPECT_EQ(site.alice->head(), head);
    if (!granted && head != kRestart) {
      EXPECT_EQ(head, 5U);
      EXPECT_EQ(site.alice->status().blocks(), 4U);
      EXPECT_TRUE(site.alice->has(site.abandoned));
      must(site.notary.offer());
    }
    must(site.notary.restart(kRestart));
    must(site.notary.deliver());
    site.expect_restarted();
    EXPECT_TRUE(site.notary.has_same_ledger());
    if (finished || HasFailure()) break;
  }
}

INSTANTIATE_TEST_SUITE_P(Survival, PowerCutInARestart, ::testing::Values(0.8));

}  // namespace
}  // namespace safius::storaged
