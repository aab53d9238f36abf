#include <random>

#include "common/limits.h"
#include "lhashd/range_table.h"
#include "tests/unit/lhashd/client.h"

namespace safius::lhashd {
namespace {

using Ranges = Mounts;

constexpr auto kWait = lhash::RangeLockCall::TRY_AND_WAIT;
constexpr auto kTest = lhash::RangeLockCall::TEST;

bool takes(Client& client, const lhash::RangeLock& lock) {
  return !must(client.lock_range(lock)).has_conflict();
}

// Returns the number of inodes whose ranges were lost.
int resume_with(Client& client, const std::vector<lhash::RangeLock>& ranges) {
  must(client.attach(AttachCall::RESUME));
  lhash::ReclaimCall call = client.reclaim_call({});
  for (const auto& lock : ranges) *call.add_ranges() = lock;
  return must(client.await<lhash::ReclaimReply>(client.send(lhash::RECLAIM, call)))
      .lost_range_inodes_size();
}

TEST(RangeLocks, AgreesWithAModeForEachByte) {
  constexpr uint64_t kBytes = 24;
  std::mt19937_64 random(1);
  RangeLocks locks;
  std::vector<std::vector<LockMode>> model(2, std::vector<LockMode>(kBytes));
  for (int step = 0; step < 3000; ++step) {
    RangeLock lock{MountId{1}, random() % 2, false, static_cast<LockMode>(random() % 3),
                   random() % kBytes};
    lock.last = lock.first + random() % std::min<uint64_t>(6, kBytes - lock.first);
    bool blocked = false;
    for (uint64_t at = lock.first; at <= lock.last; ++at) {
      blocked = blocked || raw(model[1 - lock.owner][at]) * raw(lock.mode) > 1;
    }
    ASSERT_EQ(locks.conflict(lock).has_value(), blocked);
    if (blocked) continue;
    locks.set(lock);
    for (uint64_t at = lock.first; at <= lock.last; ++at) model[lock.owner][at] = lock.mode;
    size_t runs = 0;
    for (const auto& modes : model) {
      for (uint64_t at = 0; at < kBytes; ++at) {
        runs += modes[at] != kNone && (at == 0 || modes[at - 1] != modes[at]) ? 1 : 0;
      }
    }
    ASSERT_EQ(locks.all().size(), runs);
  }
}

TEST(RangeTable, AMountHoldsOnlySoMany) {
  RangeTable table;
  const auto set = [&](uint64_t inode, LockMode mode, uint64_t first, uint64_t last) {
    return table.apply(InodeNumber{inode}, {MountId{1}, 1, false, mode, first, last},
                       RangeTable::Action::kTry);
  };
  for (uint64_t inode = 0; inode < kMaxRangeLocksPerMount; ++inode) must(set(inode, kShared, 0, 9));
  EXPECT_TRUE(fails_with(set(0, kShared, 20, 29), Errc::kLimit));
  EXPECT_TRUE(fails_with(set(0, kNone, 4, 5), Errc::kLimit));
  must(set(1, kNone, 0, RangeLock::kEnd));
  must(set(0, kShared, 20, 29));
}

TEST_F(Ranges, AConflictNamesTheLockInTheWay) {
  EXPECT_TRUE(takes(a, range(file, 1, kExclusive, 10, 19)));
  const auto conflict = must(b.lock_range(range(file, 1, kShared, 19, 30))).conflict();
  EXPECT_EQ(conflict.mount(), raw(a.mount));
  EXPECT_EQ(conflict.pid(), 1001U);
  EXPECT_EQ(conflict.first(), 10U);
  EXPECT_EQ(conflict.last(), 19U);
  EXPECT_TRUE(takes(b, range(file, 1, kShared, 20, 30)));
  auto flock = range(file, 2, kExclusive);
  flock.set_is_flock(true);
  EXPECT_TRUE(takes(b, flock));
  EXPECT_FALSE(takes(c, flock));
}

TEST_F(Ranges, ATestSetsNoLock) {
  EXPECT_FALSE(must(a.lock_range(range(file, 1, kExclusive), kTest)).has_conflict());
  EXPECT_TRUE(takes(b, range(file, 1, kExclusive)));
  EXPECT_TRUE(must(a.lock_range(range(file, 1, kShared), kTest)).has_conflict());
}

TEST_F(Ranges, AWaiterIsToldWhenToTryAgain) {
  takes(a, range(file, 1, kExclusive));
  EXPECT_TRUE(must(b.lock_range(range(file, 1, kShared, 0, 9), kWait)).has_conflict());
  EXPECT_TRUE(must(c.lock_range(range(file, 1, kShared, 0, 9), kWait)).has_conflict());
  must(c.lock_range(range(file, 1, kShared), kTest));  // ends its wait
  takes(a, range(file, 1, kNone, 50, 99));
  EXPECT_TRUE(b.notices(lhash::RANGE_FREED).empty());
  takes(a, range(file, 1, kShared));
  EXPECT_EQ(b.notices(lhash::RANGE_FREED).size(), 1U);
  EXPECT_TRUE(c.notices(lhash::RANGE_FREED).empty());
}

TEST_F(Ranges, WaitingInACircleIsRefused) {
  takes(a, range(file, 1, kExclusive, 0, 0));
  takes(b, range(top, 1, kExclusive));
  takes(c, range(file, 1, kExclusive, 1, 1));
  must(a.lock_range(range(top, 1, kExclusive), kWait));
  must(b.lock_range(range(file, 1, kExclusive, 1, 1), kWait));
  EXPECT_TRUE(fails_with(c.lock_range(range(file, 1, kExclusive, 0, 0), kWait), Errc::kDeadlock));
  EXPECT_TRUE(must(c.lock_range(range(file, 2, kExclusive, 0, 0), kWait)).has_conflict());
}

TEST_F(Ranges, ALapsedMountGivesWayAndLearnsOfIt) {
  const std::vector ranges{range(file, 1, kExclusive, 0, 9), range(file, 1, kShared, 50, 59),
                           range(top, 1, kExclusive)};
  for (const auto& lock : ranges) takes(a, lock);
  must(b.lock_range(range(file, 1, kExclusive, 0, 0), kWait));
  outlive({&b, &c});
  EXPECT_EQ(b.notices(lhash::RANGE_FREED).size(), 1U);
  EXPECT_TRUE(takes(b, range(file, 1, kExclusive, 0, 0)));
  takes(b, range(file, 1, kNone));
  EXPECT_EQ(resume_with(a, ranges), 1);
  EXPECT_EQ(resume_with(a, ranges), 1);  // as if the first answer was lost
  EXPECT_TRUE(takes(b, range(file, 1, kExclusive)));
  EXPECT_FALSE(takes(b, range(top, 1, kShared)));
}

TEST_F(Ranges, UnlistedRangesAreReleased) {
  takes(a, range(file, 1, kExclusive));
  EXPECT_EQ(resume_with(a, {range(file, 1, kExclusive, 0, 9)}), 0);
  EXPECT_TRUE(takes(b, range(file, 1, kExclusive, 10, 99)));
  EXPECT_FALSE(takes(b, range(file, 1, kExclusive, 9, 9)));
}

TEST_F(Ranges, CallsWaitForTheReclaimingAfterARestart) {
  takes(a, range(file, 1, kExclusive));
  site.restart();
  b.resume();
  c.resume();
  EXPECT_TRUE(takes(c, range(file, 1, kNone)));
  const uint32_t waiting = b.ask_range(range(file, 1, kShared), lhash::RangeLockCall::TRY);
  EXPECT_FALSE(b.is_answered(waiting));
  EXPECT_EQ(resume_with(a, {range(file, 1, kExclusive)}), 0);
  EXPECT_TRUE(must(b.await<lhash::RangeLockReply>(waiting)).has_conflict());
}

TEST_F(Ranges, RetiringReleasesThem) {
  takes(b, range(file, 1, kExclusive));
  must(b.retire());
  EXPECT_TRUE(takes(c, range(file, 1, kExclusive)));
}

TEST_F(Ranges, NeedAnInodeThatExistsOrIsTheMountsOwn) {
  const InodeNumber uncommitted = a.next_inode();
  EXPECT_TRUE(takes(a, range(uncommitted, 1, kExclusive)));
  EXPECT_TRUE(fails_with(b.lock_range(range(uncommitted, 1, kShared)), Errc::kStale));
  EXPECT_TRUE(fails_with(a.lock_range(range(file, 1, kShared, 9, 8)), Errc::kInvalid));
  EXPECT_TRUE(fails_with(a.lock_range(range(file, 1, kShared, 0, UINT64_MAX)), Errc::kInvalid));
}

}  // namespace
}  // namespace safius::lhashd
