#include "tests/unit/storaged/site.h"

namespace safius::storaged {
namespace {

using Action = FaultyDisk::Action;

// Stores, frees and a compaction, over several packs.
class Workload {
 public:
  Workload() {
    for (int i = 0; i < 4; ++i) batches_.push_back(make_blocks(3, 9000));
  }

  Status run(Client& client) {
    for (const Step& step : kSteps) {
      const Blocks& batch = batches_[step.batch];
      ++sent_;
      TRY(step.store ? client.put(batch) : client.request(frees(batch)));
      ++granted_;
      if (granted_ == 5) TRY(client.compact());
    }
    return {};
  }

  // The store must be as after some whole number of steps, the granted ones among them.
  void check(Client& client) const {
    const size_t applied = client.stream.first_count / 3;
    EXPECT_GE(applied, granted_);
    ASSERT_LE(applied, sent_);
    EXPECT_EQ(client.head(), 1 + applied);
    std::vector<bool> live(batches_.size());
    for (size_t i = 0; i < applied; ++i) live[kSteps[i].batch] = kSteps[i].store;
    EXPECT_EQ(client.status().blocks(), 3U * std::count(live.begin(), live.end(), true));
    for (size_t i = 0; i < live.size(); ++i) EXPECT_TRUE(!live[i] || client.has(batches_[i]));
  }

 private:
  struct Step {
    size_t batch;
    bool store;
  };
  static constexpr std::array<Step, 7> kSteps{
      {{0, true}, {1, true}, {2, true}, {0, false}, {2, false}, {3, true}, {0, true}}};

  std::vector<Blocks> batches_;
  size_t sent_ = 0;
  size_t granted_ = 0;
};

class PowerCut : public ::testing::TestWithParam<double> {};

TEST_P(PowerCut, AtEachWriteKeepsWhatWasGranted) {
  for (uint64_t writes = 0;; ++writes) {
    SCOPED_TRACE(writes);
    Site site;
    site.start();
    Workload workload;
    site.disk.cut_power_after(writes);
    const bool finished = workload.run(*site.alice) && !site.disk.lost_power();
    site.crash(GetParam(), writes);
    site.start();
    workload.check(*site.alice);

    // What recovery gave up stays given up when the chain has gone on and the index is gone.
    const Blocks later = make_blocks(1, 100);
    const Grant grant = must(site.open(kBob, 1)->put(later));
    const uint64_t references = site.alice->status().references();
    site.stop();
    site.delete_index();
    site.start();
    EXPECT_EQ(site.alice->head(), grant.sequence);
    EXPECT_EQ(site.alice->status().references(), references);
    EXPECT_TRUE(site.alice->has(later));
    if (finished || HasFailure()) break;
  }
}

INSTANTIATE_TEST_SUITE_P(Survival, PowerCut, ::testing::Values(0.0, 0.5, 0.97, 1.0));

TEST(Recovery, APowerCutAtEachWriteLosesNothing) {
  for (const bool rebuilding : {false, true}) {
    for (uint64_t writes = 0;; ++writes) {
      SCOPED_TRACE(writes);
      Site site;
      site.start();
      Workload workload;
      must(workload.run(*site.alice));
      site.crash();
      if (rebuilding) site.delete_index();
      site.disk.cut_power_after(writes);
      const bool finished = site.try_start() && !site.disk.lost_power();
      site.crash(0.5, writes);
      site.start();
      workload.check(*site.alice);
      if (finished || HasFailure()) break;
    }
  }
}

class Crash : public SiteTest {
 protected:
  Crash() {
    start();
    must(alice->put(old));
  }

  // Leaves a request's link in the pack, whole, as a sync that never returned might.
  void crash_while_granting(const Blocks& blocks) {
    must(alice->store(blocks));
    disk.cut_power_after(1);
    EXPECT_FALSE(alice->request(stores(blocks)));
    crash(1);
  }

  void alter(const TestBlock& block) const {
    flip_byte(packs().back(), contents_of(packs().back()).find(block.bytes));
  }

  const Blocks old = make_blocks(2, 5000);
  const Blocks fresh = make_blocks(2, 5000);
};

TEST_F(Crash, AnUnsyncedLinkCountsIfItsBlocksAreWhole) {
  crash_while_granting(fresh);
  start();
  crash();
  start();
  EXPECT_EQ(alice->head(), 3U);
  EXPECT_TRUE(alice->has(fresh));
}

TEST_F(Crash, AnUnsyncedLinkWithATornBlockWasNeverGranted) {
  crash_while_granting(fresh);
  alter(fresh[1]);
  start();
  EXPECT_EQ(alice->head(), 2U);
  EXPECT_TRUE(alice->lacks(fresh));

  must(alice->put(fresh));
  stop();
  delete_index();
  start();
  EXPECT_EQ(alice->head(), 3U);
  EXPECT_TRUE(alice->has(fresh));
}

TEST_F(Crash, DamageToAGrantedBlockDoesNotUndoItsGrant) {
  crash(1);
  alter(old[1]);
  delete_index();
  start();
  EXPECT_EQ(alice->head(), 2U);
  EXPECT_TRUE(alice->has({old[0]}));
}

TEST_F(Crash, StartsLeaveNoEmptyPacksAndNeverAppendToOldOnes) {
  crash();
  const std::string first = contents_of(packs().front());
  start();
  restart();
  EXPECT_EQ(packs().size(), 1U);
  must(alice->put(fresh));
  EXPECT_EQ(packs().size(), 2U);
  EXPECT_TRUE(contents_of(packs().front()) == first);
}

TEST_F(Crash, AFailedWriteOrSyncRefusesAndThenRecovers) {
  for (const Action action : {Action::kWrite, Action::kSync}) {
    for (const Errc code : {Errc::kIo, Errc::kNoSpace}) {
      const uint64_t head = alice->head();
      const Blocks blocks = make_blocks(2, 5000);
      must(alice->store(blocks));
      fail_action(disk, action, code, ".pack");
      EXPECT_TRUE(fails_with(alice->request(stores(blocks)), code, "planted"));
      EXPECT_TRUE(fails_with(alice->put(blocks), code, "planted"));
      EXPECT_TRUE(alice->has(old));
      disk.set_hook({});
      EXPECT_TRUE(fails_with(alice->request(stores(blocks)), Errc::kNotFound));
      EXPECT_EQ(must(alice->put(blocks)).sequence, head + 1);
      crash();
      start();
      EXPECT_TRUE(alice->has(blocks));
    }
  }
}

TEST_F(Crash, ARefusedLinkThatCannotBeCutOffIsNotHonouredLater) {
  must(alice->store(fresh));
  const std::string pack = packs().back();
  const auto failed = std::make_shared<std::atomic<bool>>(false);
  disk.set_hook([pack, failed](Action action, const std::string& path) -> Status {
    if (path != pack || action == Action::kRead) return {};
    if (action == Action::kSync) *failed = true;
    return *failed ? Status(fail(Errc::kIo, "planted failure")) : Status();
  });
  EXPECT_FALSE(alice->request(stores(fresh)));
  must(alice->store(make_blocks(1, 10)));
  disk.set_hook({});
  restart();
  EXPECT_EQ(alice->head(), 2U);
  EXPECT_TRUE(alice->lacks(fresh));
}

TEST_F(Crash, AnUnwritableIndexStillServesAndThenRecovers) {
  must(alice->store(fresh));
  disk.set_hook([](Action action, const std::string& path) -> Status {
    if (action != Action::kWrite || path.ends_with(".pack")) return {};
    return fail(Errc::kNoSpace, "planted failure");
  });
  must(alice->request(stores(fresh)));
  EXPECT_TRUE(fails_with(alice->request(frees(old)), Errc::kNoSpace, "index"));
  EXPECT_TRUE(alice->has(old));
  EXPECT_TRUE(alice->has(fresh));

  disk.set_hook({});
  EXPECT_EQ(must(alice->request(frees(old))).sequence, 4U);
  EXPECT_TRUE(alice->has(fresh));
  EXPECT_EQ(alice->status().blocks(), 2U);
}

}  // namespace
}  // namespace safius::storaged
