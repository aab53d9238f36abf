#include "lhashd/level_journal.h"
#include "lhashd/tables.h"
#include "tests/unit/lhashd/client.h"

namespace safius::lhashd {
namespace {

class Restart : public Mounts {
 protected:
  uint32_t start_claiming_file(Client& client) {
    must(client.attach(AttachCall::RESUME));
    return client.send(lhash::RECLAIM, client.reclaim_call({{file}}));
  }
  static int losses(Client& client, uint32_t id) {
    return must(client.await<lhash::ReclaimReply>(id)).lost_inodes_size();
  }
  // Both a and b believe that they hold `file`, at the same address, and b is right.
  void expect_b_to_win() {
    site.restart();
    const uint32_t stale = start_claiming_file(a);
    c.resume();
    must(a.renew());
    EXPECT_FALSE(a.is_answered(stale));
    EXPECT_EQ(b.resume({{file}}), Inodes{});
    EXPECT_EQ(losses(a, stale), 1);
  }
  void fail_on(FaultyDisk::Action action) {
    site.disk.set_hook([action](FaultyDisk::Action now, const std::string&) -> Status {
      if (now == action) return fail(Errc::kNoSpace, "No space left on device");
      return {};
    });
  }
  void mend_disk() {
    site.disk.set_hook(nullptr);
    eventually([this] { return site.logged("has restarted"); });
  }
};

TEST_F(Restart, NoLockIsGrantedUntilEveryMountHasReclaimed) {
  site.restart();
  b.resume();
  EXPECT_EQ(b.try_lock(top, kShared), LockReply::CONTENDED);
  EXPECT_EQ(b.lock(file, kNone).outcome(), LockReply::GRANTED);
  EXPECT_EQ(must(b.get_filegroup("main")).top_inode(), raw(top));
  b.make_filegroup("new");
  const uint32_t free = b.ask({top}, kShared);
  const uint32_t claimed = b.ask({file}, kShared);
  EXPECT_EQ(a.resume({{file}, {rename_lock_of(filegroup)}}), Inodes{});
  must(a.commit({a.change(file)}));
  EXPECT_FALSE(b.is_answered(free));
  must(c.attach(AttachCall::RESUME));
  must(c.retire());
  EXPECT_EQ(b.answer(free).outcome(), LockReply::GRANTED);
  EXPECT_FALSE(b.is_answered(claimed));
  EXPECT_EQ(a.recalls(), (Recalls{{file, kShared}}));
}

TEST_F(Restart, AClaimNeedsTheCurrentAddressAndNoConflict) {
  b.lock(file, kNone);
  b.idata[top].address = a.idata[file].address;
  site.restart();
  EXPECT_EQ(a.resume({{file}}), Inodes{});
  const InodeNumber absent = a.next_inode();
  EXPECT_EQ(b.resume({{top, kShared}, {file, kShared}, {absent}}), (Inodes{top, file, absent}));
}

TEST_F(Restart, ADeadMountCostsOneGracePeriodOnly) {
  site.restart();
  b.resume();
  c.resume();
  const uint32_t waiting = b.ask({file}, kExclusive);
  outlive({&b, &c});
  EXPECT_EQ(b.answer(waiting).outcome(), LockReply::GRANTED);
  site.restart();
  b.resume();
  c.resume();
  EXPECT_EQ(b.try_lock(file, kExclusive), LockReply::GRANTED);
}

TEST_F(Restart, AMountThatRenewsButNeverReclaimsCannotProlongGrace) {
  site.restart();
  b.resume();
  c.resume();
  must(a.attach(AttachCall::RESUME));
  outlive({&a, &b, &c});
  EXPECT_EQ(b.try_lock(file, kExclusive), LockReply::GRANTED);
  expect_b_to_win();
}

TEST_F(Restart, GraceLastsForTheLongestLeaseHandedOut) {
  site.config.lease = kLease * 2;
  site.restart();
  a.resume({{file}});
  site.config.lease = kLease;
  site.restart();
  b.resume();
  outlive({&b});
  EXPECT_EQ(b.try_lock(file, kShared), LockReply::CONTENDED);
  outlive({&b});
  EXPECT_EQ(b.try_lock(file, kShared), LockReply::GRANTED);
}

TEST_F(Restart, ASecondRestartInGraceStillWaits) {
  site.restart();
  b.resume();
  site.restart();
  b.resume();
  c.resume();
  EXPECT_EQ(b.try_lock(file, kShared), LockReply::CONTENDED);
  EXPECT_EQ(a.resume({{file}}), Inodes{});
}

TEST_F(Restart, ALateMountKeepsWhatIsUnclaimedAndUnchanged) {
  const InodeNumber changed = a.create(filegroup);
  const InodeNumber held = a.create(filegroup);
  site.restart();
  b.resume();
  outlive({&b});
  b.lock(changed, kExclusive);
  must(b.commit({b.change(changed)}));
  b.release(changed);
  b.lock(held, kShared);
  EXPECT_EQ(a.resume({{file}, {changed}, {held}}), (Inodes{changed, held}));
  must(a.commit({a.change(file)}));
}

// In these three, b has read the inode without the changes that a may have.
TEST_F(Restart, ALateMountLosesALockThatCameAndWent) {
  site.restart();
  b.resume();
  outlive({&b});
  b.lock(file, kShared);
  b.release(file);
  EXPECT_EQ(a.resume({{file}}), Inodes{file});
}

TEST_F(Restart, ALapsedMountLosesALockThatCameAndWentBeforeTheRestart) {
  outlive({&b, &c});
  b.lock(file, kShared);
  b.release(file);
  site.restart();
  b.resume();
  c.resume();
  EXPECT_EQ(a.resume({{file}}), Inodes{file});
}

TEST_F(Restart, ItAlsoLosesOneThatWasAwaitedAsItLapsed) {
  const uint32_t waiting = b.ask({file}, kShared);
  outlive({&b, &c});
  b.answer(waiting);
  b.release(file);
  site.restart();
  b.resume();
  c.resume();
  EXPECT_EQ(a.resume({{file}}), Inodes{file});
}

TEST_F(Restart, AMountThatLostALockKeepsThoseThatItTookAfterwards) {
  outlive({&b, &c});
  b.lock(file, kExclusive);
  a.resume({{file}});
  a.lock(top, kExclusive);
  site.restart();
  b.resume({{file}});
  c.resume();
  EXPECT_EQ(a.resume({{top}}), Inodes{});
}

TEST_F(Restart, ALapsedMountKeepsWhatNobodyWanted) {
  const InodeNumber other = b.create(filegroup);
  b.release(other);
  outlive({&b, &c});
  c.lock(other, kExclusive);
  site.restart();
  b.resume();
  c.resume({{other}});
  EXPECT_EQ(a.resume({{file}}), Inodes{});
  must(a.commit({a.change(file)}));
}

TEST_F(Restart, ALapsedMountLosesToTheOneThatTookItsLock) {
  outlive({&b, &c});
  b.lock(file, kExclusive);
  expect_b_to_win();
}

TEST_F(Restart, ItAlsoLosesIfItCameBackButMayNotHaveHeardOfItsLoss) {
  outlive({&b, &c});
  b.lock(file, kExclusive);
  EXPECT_EQ(a.resume({{file}}), Inodes{file});
  expect_b_to_win();
  expect_b_to_win();
}

TEST_F(Restart, ItAlsoLosesAfterTwoRestarts) {
  site.restart();
  b.resume();
  c.resume();
  outlive({&b, &c});
  b.lock(file, kExclusive);
  site.restart();
  start_claiming_file(a);
  expect_b_to_win();
}

TEST_F(Restart, OfTwoMountsThatLapsedTheLaterWins) {
  outlive({&b, &c});
  b.lock(file, kExclusive);
  outlive({&c});
  must(a.attach(AttachCall::RESUME));
  must(b.attach(AttachCall::RESUME));
  expect_b_to_win();
}

TEST_F(Restart, AMountInDoubtStillComesBeforeNewLocks) {
  outlive({&b, &c});
  must(a.attach(AttachCall::RESUME));
  site.restart();
  const uint32_t claiming = start_claiming_file(a);
  b.resume();
  const uint32_t waiting = b.ask({file}, kShared);
  must(a.renew());
  site.clock.pass(kLease / 2);
  c.resume();
  EXPECT_EQ(losses(a, claiming), 0);
  EXPECT_FALSE(b.is_answered(waiting));
}

TEST_F(Restart, AMountThatKnowsItsLossesIsTrustedAgain) {
  outlive({&b, &c});
  b.lock(file, kExclusive);
  a.resume({{file}});
  a.lock(top, kShared);
  site.clock.pass(kLease / 8);
  site.restart();
  EXPECT_EQ(a.resume({{top, kShared}}), Inodes{});
}

TEST_F(Restart, ACommitWhoseSyncFailedIsSettledByReopening) {
  const Draft draft = a.draft({a.change(file)});
  fail_on(FaultyDisk::Action::kSync);
  EXPECT_TRUE(fails_with(a.commit(draft), Errc::kUnavailable, "No space left"));
  EXPECT_TRUE(fails_with(a.commit(draft), Errc::kUnavailable, "make room"));
  a.release(file);
  EXPECT_EQ(b.try_lock(file, kShared), LockReply::CONTENDED);
  EXPECT_EQ(b.lock(file, kNone).idata().incarnation(), 1U);
  EXPECT_EQ(b.try_lock(top, kShared), LockReply::GRANTED);
  EXPECT_TRUE(fails_with(a.attach(AttachCall::RESUME), Errc::kUnavailable));
  mend_disk();
  EXPECT_EQ(must(a.attach(AttachCall::RESUME)).last_txid(), draft.commit.txid);
  must(a.commit(draft));
  site.restart();
  b.resume();
  EXPECT_EQ(b.lock(file, kNone).idata().incarnation(), 2U);
}

TEST_F(Restart, ACommitThatNeverReachedTheDiskCanBeSentAgain) {
  const Draft draft = a.draft({a.change(file)});
  fail_on(FaultyDisk::Action::kWrite);
  EXPECT_TRUE(fails_with(a.commit(draft), Errc::kUnavailable));
  mend_disk();
  EXPECT_EQ(must(a.attach(AttachCall::RESUME)).last_txid(), a.txid);
  EXPECT_EQ(a.reclaim({{file}}).lost_inodes_size(), 0);
  must(a.commit(draft));
}

TEST_F(Restart, NoLockIsTakenFromAMountWhoseLapseCannotBeWritten) {
  fail_on(FaultyDisk::Action::kWrite);
  outlive({&b, &c});
  EXPECT_EQ(b.try_lock(file, kShared), LockReply::CONTENDED);
}

TEST(State, IsMadeOnceAndOpenedByOneServer) {
  Site site;
  EXPECT_TRUE(fails_with(Server::start(site.env(), site.config), Errc::kBusy));
  site.stop();
  EXPECT_TRUE(fails_with(
      initialise(site.env(), site.config, site.admin.public_key(), site.admin.wrapping_key()),
      Errc::kExists));
}

TEST(State, IsRefusedByNameWhenItDoesNotFit) {
  Site site;
  site.stop();
  const auto start_with = [&](const std::function<void(Config&)>& alter) {
    Config config = site.config;
    alter(config);
    return Server::start(site.env(), config);
  };
  EXPECT_TRUE(
      fails_with(start_with([](Config& c) { c.state_dir += "2"; }), Errc::kNotFound, "--init"));
  EXPECT_TRUE(fails_with(start_with([](Config& c) { c.site = {}; }), Errc::kInvalid,
                         site.config.site.hex()));
  EXPECT_TRUE(fails_with(start_with([&](Config& c) { c.identity = site.admin; }), Errc::kInvalid,
                         "key-file"));
  EXPECT_TRUE(fails_with(start_with([](Config& c) { c.lease = {}; }), Errc::kInvalid, "lease"));

  const auto start_with_row = [&](Table table, const std::string& value) {
    Batch batch;
    batch.put(key_of(table), value);
    must(must(open_level_journal(site.disk, site.config.state_dir, false, [] {}))->write(batch));
    return Server::start(site.env(), site.config);
  };
  EXPECT_TRUE(fails_with(start_with_row(Table::kTotals, "short"), Errc::kCorrupt, "damaged"));
  EXPECT_TRUE(fails_with(start_with_row(Table::kFormat, encode_row(FormatRow{.version = 9})),
                         Errc::kUnsupported, "version 9"));
}

TEST(State, AnUnknownKeyIsNotAdmitted) {
  Site site;
  const Peer server{"lhashd", site.server->endpoints(), site.config.identity.public_key()};
  const Credentials stranger{site.config.site, Identity::generate(system_random())};
  EXPECT_TRUE(
      fails_with(connect_secure(system_env(), stranger, server, kNever), Errc::kDenied, "no user"));
}

}  // namespace
}  // namespace safius::lhashd
