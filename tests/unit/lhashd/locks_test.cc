#include "common/limits.h"
#include "tests/unit/lhashd/client.h"

namespace safius::lhashd {
namespace {

using Locks = Mounts;

TEST_F(Locks, AGrantCarriesTheIdataAndANewTicket) {
  const auto first = b.lock(top, kShared);
  const auto second = c.lock(top, kShared);
  EXPECT_EQ(first.outcome(), LockReply::GRANTED);
  EXPECT_EQ(b.idata[top], a.idata[top]);
  EXPECT_NE(first.ticket(), 0U);
  EXPECT_NE(first.ticket(), second.ticket());
  EXPECT_NE(b.lock(top, kShared).ticket(), first.ticket());
}

TEST_F(Locks, ModeZeroReadsWithoutLockingOrRecalling) {
  const auto entry = b.lock(file, kNone);
  EXPECT_EQ(entry.outcome(), LockReply::GRANTED);
  EXPECT_EQ(entry.ticket(), 0U);
  EXPECT_EQ(b.idata[file], a.idata[file]);
  EXPECT_EQ(a.recalls(), Recalls{});
  EXPECT_EQ(b.status().mounts(1).locks(), 0U);
}

TEST_F(Locks, ARecallAsksForTheLeastThatWillDo) {
  const uint32_t reading = b.ask({file}, kShared);
  EXPECT_EQ(a.recalls(), (Recalls{{file, kShared}}));
  EXPECT_FALSE(b.is_answered(reading));
  must(a.commit({a.change(file)}));
  a.release(file, kShared);
  EXPECT_EQ(b.answer(reading).idata().incarnation(), 2U);

  const uint32_t writing = c.ask({file}, kExclusive);
  EXPECT_EQ(a.recalls(), (Recalls{{file, kNone}}));
  EXPECT_EQ(b.recalls(), (Recalls{{file, kNone}}));
  a.release(file);
  EXPECT_FALSE(c.is_answered(writing));
  b.release(file);
  EXPECT_EQ(c.answer(writing).outcome(), LockReply::GRANTED);
}

TEST_F(Locks, AReaderDoesNotPassAWaitingWriter) {
  a.release(file, kShared);
  const uint32_t writing = b.ask({file}, kExclusive);
  EXPECT_EQ(c.try_lock(file, kShared), LockReply::CONTENDED);
  const uint32_t reading = c.ask({file}, kShared);
  a.release(file);
  EXPECT_EQ(b.answer(writing).outcome(), LockReply::GRANTED);
  EXPECT_EQ(b.recalls(), (Recalls{{file, kShared}}));
  EXPECT_FALSE(c.is_answered(reading));
}

TEST_F(Locks, SeveralInodesAreEachAnsweredAtOnce) {
  const Inodes inodes{top, file, a.next_inode()};
  const auto reply = must(b.await<LockReply>(b.ask(inodes, kShared)));
  ASSERT_EQ(reply.entries_size(), 3);
  EXPECT_EQ(reply.entries(0).outcome(), LockReply::GRANTED);
  EXPECT_EQ(reply.entries(1).outcome(), LockReply::CONTENDED);
  EXPECT_FALSE(reply.entries(1).has_idata());
  EXPECT_EQ(reply.entries(2).outcome(), LockReply::ABSENT);
  EXPECT_EQ(a.recalls(), Recalls{});
}

TEST_F(Locks, AMountMayWaitForSeveralInodesAndStillRenew) {
  const InodeNumber other = a.create(filegroup);
  const uint32_t first = b.ask({file}, kShared);
  const uint32_t second = b.ask({other}, kShared);
  must(b.renew());
  a.release(other);
  EXPECT_EQ(b.answer(second).outcome(), LockReply::GRANTED);
  EXPECT_FALSE(b.is_answered(first));
}

TEST_F(Locks, TwoSharersBothUpgrade) {
  b.lock(top, kShared);
  c.lock(top, kShared);
  const uint32_t first = b.ask({top}, kExclusive);
  const uint32_t second = c.ask({top}, kExclusive);
  EXPECT_EQ(b.recalls(), (Recalls{{top, kNone}}));
  EXPECT_EQ(c.recalls(), (Recalls{{top, kNone}}));
  c.release(top);
  b.release(top);  // crosses its upgrade, so it is ignored
  EXPECT_EQ(b.answer(first).outcome(), LockReply::GRANTED);
  EXPECT_FALSE(c.is_answered(second));
  EXPECT_EQ(b.recalls(), (Recalls{{top, kNone}}));
  b.release(top);
  EXPECT_EQ(c.answer(second).outcome(), LockReply::GRANTED);
}

TEST_F(Locks, AHeldLockIsNeverRecalledAndNamesItsHolder) {
  const InodeNumber disk = make_volume();
  a.release(disk);
  b.lock(disk, kExclusive, {.hold = true});
  const auto entry = c.lock(disk, kShared);
  EXPECT_EQ(entry.outcome(), LockReply::HELD);
  EXPECT_EQ(entry.holder(), "admin (host-b)");
  EXPECT_EQ(b.recalls(), Recalls{});
  b.release(disk, kShared);
  EXPECT_EQ(c.lock(disk, kShared).outcome(), LockReply::GRANTED);
  EXPECT_EQ(c.lock(disk, kExclusive).outcome(), LockReply::HELD);
}

TEST_F(Locks, ThoseBehindAHoldInTheQueueAreRefused) {
  const InodeNumber disk = make_volume();
  const uint32_t holding = b.ask({disk}, kExclusive, {.hold = true});
  const uint32_t behind = c.ask({disk}, kShared);
  a.release(disk);
  EXPECT_EQ(b.answer(holding).outcome(), LockReply::GRANTED);
  EXPECT_EQ(c.answer(behind).holder(), "admin (host-b)");
}

TEST_F(Locks, AHoldOfADisconnectedMountMakesOthersWaitForItsReturn) {
  const InodeNumber disk = make_volume();
  a.lock(disk, kExclusive, {.hold = true});
  a.hang_up();
  EXPECT_EQ(b.try_lock(disk, kShared), LockReply::CONTENDED);
  const uint32_t waiting = b.ask({disk}, kShared);
  EXPECT_FALSE(b.is_answered(waiting));
  EXPECT_EQ(a.resume({{disk, kExclusive, true}}), Inodes{});
  EXPECT_EQ(b.answer(waiting).outcome(), LockReply::HELD);
}

TEST_F(Locks, RenameLocksHaveNoIdata) {
  const InodeNumber rename = rename_lock_of(filegroup);
  const auto entry = b.lock(rename, kExclusive);
  EXPECT_EQ(entry.outcome(), LockReply::GRANTED);
  EXPECT_FALSE(entry.has_idata());
  c.ask({rename}, kExclusive);
  EXPECT_EQ(b.recalls(), (Recalls{{rename, kNone}}));
  EXPECT_EQ(a.try_lock(rename_lock_of(FilegroupId{99}), kExclusive), LockReply::DENIED);
}

TEST_F(Locks, EachModeNeedsItsAccess) {
  const Identity reader_key = add_user("rita", Access::kRead);
  const Identity stranger_key = add_user("sam", Access::kNone);
  for (Client* client : {&a, &b, &c}) client->resume();
  Client reader = started(reader_key, "reader");
  Client stranger = started(stranger_key, "stranger");
  EXPECT_EQ(reader.try_lock(file, kShared), LockReply::GRANTED);
  EXPECT_EQ(reader.try_lock(file, kExclusive), LockReply::DENIED);
  EXPECT_EQ(reader.try_lock(rename_lock_of(filegroup), kExclusive), LockReply::DENIED);
  EXPECT_TRUE(fails_with(reader.commit({reader.creation(reader.next_inode(), filegroup)}),
                         Errc::kDenied, "rita may not write"));
  const auto entry = stranger.lock(file, kNone);
  EXPECT_EQ(entry.outcome(), LockReply::DENIED);
  EXPECT_FALSE(entry.has_idata());
  EXPECT_TRUE(fails_with(stranger.lock_range(range(file, 1, kShared)), Errc::kDenied));
  EXPECT_TRUE(fails_with(stranger.get_filegroup("main"), Errc::kDenied));
  EXPECT_EQ(stranger.status().mounts_size(), 1);
  EXPECT_EQ(stranger.status().user(), "sam");
  EXPECT_EQ(a.status().mounts_size(), 5);

  site.restart();
  EXPECT_EQ(reader.resume({{file, kExclusive}}), Inodes{file});
}

TEST_F(Locks, OthersFindAnOrphanAbsent) {
  const uint32_t waiting = b.ask({file}, kShared);
  must(a.commit({a.change(file, InodeState::kOrphan)}));
  EXPECT_EQ(b.answer(waiting).outcome(), LockReply::ABSENT);
  a.release(file);
  EXPECT_EQ(b.lock(file, kNone).outcome(), LockReply::ABSENT);
  EXPECT_EQ(a.lock(file, kExclusive).outcome(), LockReply::GRANTED);
}

TEST_F(Locks, DeletingDropsTheLockAndAnswersThoseWhoWait) {
  const uint32_t waiting = b.ask({file}, kExclusive);
  must(a.commit({a.change(file, InodeState::kDeleted)}));
  EXPECT_EQ(b.answer(waiting).outcome(), LockReply::ABSENT);
  EXPECT_EQ(a.status().mounts(0).locks(), 0U);
  EXPECT_EQ(a.lock(file, kShared).outcome(), LockReply::ABSENT);
}

TEST_F(Locks, BadCallsAreRefused) {
  EXPECT_TRUE(fails_with(a.await(a.ask({file}, LockMode{3})), Errc::kInvalid, "mode"));
  const Inodes many(kMaxLocksPerMessage + 1, file);
  EXPECT_TRUE(fails_with(a.await(a.ask(many, kShared)), Errc::kLimit));
  EXPECT_TRUE(fails_with(a.await(a.send_frame(FrameKind::kCall, lhash::LOCK, "\xff\xff\xff")),
                         Errc::kInvalid));
  EXPECT_TRUE(fails_with(a.await(a.send(999, lhash::Empty())), Errc::kUnsupported));
  EXPECT_TRUE(fails_with(a.await(a.send(lhash::RELEASE, lhash::Empty())), Errc::kInvalid));
  must(a.renew());
}

TEST_F(Locks, OnlySoManyCallsMayWait) {
  lhash::LockCall call;
  call.add_inodes(raw(file));
  call.set_mode(raw(kExclusive));
  for (size_t i = 0; i < kMaxLocksPerMessage; ++i) b.send(lhash::LOCK, call);
  EXPECT_TRUE(fails_with(b.await(b.send(lhash::LOCK, call)), Errc::kLimit, "waiting"));
}

TEST_F(Locks, CallsNeedAMountThatHasReclaimed) {
  a.hang_up();
  EXPECT_TRUE(fails_with(a.await(a.ask({file}, kNone)), Errc::kInvalid, "ATTACH"));
  EXPECT_TRUE(fails_with(a.renew(), Errc::kInvalid, "ATTACH"));
  must(a.attach(AttachCall::RESUME));
  EXPECT_TRUE(fails_with(a.await(a.ask({file}, kShared)), Errc::kInvalid, "RECLAIM"));
  EXPECT_TRUE(fails_with(a.commit({a.change(file)}), Errc::kInvalid, "RECLAIM"));
}

}  // namespace
}  // namespace safius::lhashd
