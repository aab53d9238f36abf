#include "common/limits.h"
#include "tests/unit/lhashd/client.h"

namespace safius::lhashd {
namespace {

class Recovery : public Mounts {
 protected:
  // Another process, which has found a's log.
  Client heir() {
    Client client(site, site.admin, "heir");
    client.nonce = a.nonce;
    client.txid = a.txid;
    client.idata = a.idata;
    return client;
  }
  uint32_t start_probe(Client& client) {
    client.connect();
    const uint32_t id = client.send(lhash::ATTACH, client.attach_call(AttachCall::RECOVER));
    eventually([this] { return !a.notices(lhash::PROBE).empty(); });
    return id;
  }
};

TEST_F(Mounts, StartingAgainFindsTheSameMount) {
  const auto reply = must(a.attach(AttachCall::START));
  EXPECT_EQ(reply.mount(), 1U);
  EXPECT_EQ(reply.user(), raw(kAdministrator));
  EXPECT_EQ(reply.last_txid(), 2U);
  EXPECT_EQ(std::chrono::milliseconds(reply.lease_ms()), kLease);
  EXPECT_EQ(reply.latest_grant(), site.chain.links().back().grant.bytes());
}

TEST_F(Mounts, IdsAreNeverReusedAndCountsOutliveTheirMounts) {
  for (Client* client : {&a, &b, &c}) must(client->retire());
  site.restart();
  Client next = started(site.admin, "next");
  EXPECT_EQ(raw(next.mount), 4U);
  EXPECT_EQ(next.status().mounts_size(), 1);
  EXPECT_EQ(next.status().inodes(), 2U);
  EXPECT_EQ(next.status().grants(), site.chain.links().size());
  EXPECT_EQ(next.try_lock(file, kExclusive), LockReply::GRANTED);
}

TEST_F(Mounts, BelongToTheKeyThatMadeThem) {
  Client thief(site, add_user("tom", Access::kWrite), "thief");
  thief.nonce = b.nonce;
  for (const auto purpose : {AttachCall::START, AttachCall::RESUME, AttachCall::RECOVER}) {
    EXPECT_TRUE(fails_with(thief.attach(purpose), Errc::kDenied, "another key"));
  }
}

TEST_F(Mounts, BadAttachCallsAreRefused) {
  EXPECT_TRUE(fails_with(a.await(a.send(lhash::ATTACH, b.attach_call(AttachCall::RESUME))),
                         Errc::kInvalid, "already"));
  Client stranger(site, site.admin, "new");
  EXPECT_TRUE(fails_with(stranger.attach(AttachCall::RESUME), Errc::kRolledBack));
  EXPECT_TRUE(fails_with(stranger.attach(AttachCall::RECOVER), Errc::kNotFound));
  EXPECT_TRUE(fails_with(stranger.attach(static_cast<AttachCall::Purpose>(7)), Errc::kUnsupported));
  AttachCall call = stranger.attach_call(AttachCall::START);
  call.set_label(std::string(kMaxLabelBytes + 1, 'x'));
  EXPECT_TRUE(fails_with(stranger.attach(call), Errc::kLimit));
  call = stranger.attach_call(AttachCall::START);
  call.set_nonce("short");
  EXPECT_TRUE(fails_with(stranger.attach(call), Errc::kInvalid));
  EXPECT_EQ(a.status().mounts_size(), 3);
}

TEST_F(Mounts, AttachingFencesTheEarlierConnectionAndItsWaitingCalls) {
  b.ask({file}, kExclusive);
  Client again(site, site.admin, "again");
  again.nonce = b.nonce;
  again.resume();
  EXPECT_TRUE(b.is_disconnected());
  a.release(file);
  EXPECT_EQ(c.try_lock(file, kExclusive), LockReply::GRANTED);
}

TEST_F(Mounts, ReclaimingKeepsWhatIsListedWithTicketZero) {
  const InodeNumber second = a.create(filegroup);
  const InodeNumber unlisted = a.create(filegroup);
  a.lock(file, kExclusive);
  const uint32_t waiting = b.ask({file}, kExclusive);
  must(a.attach(AttachCall::RESUME));
  lhash::ReclaimCall first = a.reclaim_call({{file}});
  first.set_last(false);
  must(a.await<lhash::ReclaimReply>(a.send(lhash::RECLAIM, first)));
  EXPECT_EQ(a.recalls(), Recalls{});
  EXPECT_EQ(c.try_lock(unlisted, kShared), LockReply::CONTENDED);
  const auto reply = a.reclaim({{top, kShared}, {second, kShared}});
  ASSERT_EQ(reply.lost_inodes_size(), 1);
  EXPECT_EQ(reply.lost_inodes(0), raw(top));
  EXPECT_EQ(c.try_lock(unlisted, kExclusive), LockReply::GRANTED);
  EXPECT_EQ(c.try_lock(second, kShared), LockReply::GRANTED);
  EXPECT_EQ(a.recalls(), (Recalls{{file, kNone}}));
  a.release(file);
  EXPECT_EQ(b.answer(waiting).outcome(), LockReply::GRANTED);
  EXPECT_TRUE(fails_with(a.await(a.send(lhash::RECLAIM, first)), Errc::kInvalid));
}

TEST_F(Mounts, RetiringNeedsTheOrphansGoneAndReleasesTheLocks) {
  const InodeNumber orphan = a.create(filegroup);
  must(a.commit({a.change(orphan, InodeState::kOrphan)}));
  EXPECT_TRUE(fails_with(a.retire(), Errc::kBusy, "orphans"));
  must(a.commit({a.change(orphan, InodeState::kDeleted)}));
  c.lock(top, kExclusive);
  const uint32_t own = a.ask({top}, kShared);
  const uint32_t waiting = b.ask({file}, kExclusive);
  must(a.retire());
  EXPECT_TRUE(fails_with(a.await(own), Errc::kFenced));
  EXPECT_EQ(b.answer(waiting).outcome(), LockReply::GRANTED);
  EXPECT_TRUE(fails_with(a.renew(), Errc::kInvalid));
  EXPECT_TRUE(fails_with(a.attach(AttachCall::RECOVER), Errc::kNotFound));
}

TEST_F(Mounts, ADeadOneHoldsOthersUpForOneLease) {
  const InodeNumber disk = make_volume();
  a.lock(disk, kExclusive, {.hold = true});
  a.hang_up();
  const uint32_t waiting = b.ask({disk}, kExclusive);
  site.clock.pass(kLease * 7 / 8);
  must(b.renew());
  EXPECT_FALSE(b.is_answered(waiting));
  site.clock.pass(kLease / 8);
  EXPECT_EQ(b.answer(waiting).outcome(), LockReply::GRANTED);
  EXPECT_TRUE(b.status().mounts(0).lapsed());
  EXPECT_TRUE(c.is_disconnected());
}

TEST_F(Mounts, ALapsedOneCarriesOnWithWhatNobodyTook) {
  const InodeNumber taken = a.create(filegroup);
  outlive({&b, &c});
  EXPECT_TRUE(a.is_disconnected());
  EXPECT_EQ(b.try_lock(taken, kShared), LockReply::GRANTED);
  b.release(taken);
  EXPECT_EQ(a.resume({{file}, {taken}}), Inodes{taken});
  EXPECT_TRUE(fails_with(a.commit({a.change(taken)}), Errc::kFenced));
  EXPECT_EQ(b.try_lock(file, kShared), LockReply::CONTENDED);
  must(a.commit({a.change(file)}));
}

TEST_F(Mounts, NoneLapsesBecauseLhashdWasStopped) {
  site.clock.jump(kLease * 5);
  site.clock.pass(kLease * 3 / 4);
  EXPECT_EQ(b.try_lock(file, kShared), LockReply::CONTENDED);
  must(b.renew());
  site.clock.pass(kLease / 4);
  EXPECT_EQ(b.try_lock(file, kShared), LockReply::GRANTED);
}

TEST_F(Recovery, ReleasesTheLocksListsTheOrphansAndBarsResuming) {
  const InodeNumber orphan = a.create(filegroup);
  must(a.commit({a.change(orphan, InodeState::kOrphan)}));
  must(a.lock_range(range(file, 1, kExclusive)));
  a.hang_up();
  const uint32_t waiting = b.ask({file}, kExclusive);
  Client process = heir();
  EXPECT_EQ(must(process.attach(AttachCall::RECOVER)).last_txid(), a.txid);
  EXPECT_EQ(b.answer(waiting).outcome(), LockReply::GRANTED);
  EXPECT_FALSE(must(b.lock_range(range(file, 1, kExclusive))).has_conflict());
  EXPECT_EQ(process.reclaim().orphans().at(0), raw(orphan));
  EXPECT_TRUE(fails_with(a.attach(AttachCall::RESUME), Errc::kFenced));
  must(process.renew());
  site.restart();
  EXPECT_TRUE(fails_with(a.attach(AttachCall::RESUME), Errc::kFenced));
  EXPECT_TRUE(fails_with(a.attach(AttachCall::START), Errc::kFenced));
}

TEST_F(Recovery, ALogThatDoesNotFitChangesNothing) {
  a.hang_up();
  Client process = heir();
  process.txid = a.txid + 1;
  EXPECT_TRUE(fails_with(process.attach(AttachCall::RECOVER), Errc::kRolledBack));
  process.txid = a.txid - 1;
  EXPECT_TRUE(fails_with(process.attach(AttachCall::RECOVER), Errc::kStale));
  EXPECT_EQ(a.resume({{file}}), Inodes{});
}

TEST_F(Recovery, AMountThatAnswersTheProbeIsLeftAlone) {
  Client process = heir();
  const uint32_t recovering = start_probe(process);
  must(a.renew());
  EXPECT_TRUE(fails_with(process.await(recovering), Errc::kBusy, "host-a"));
  must(a.commit({a.change(file)}));
}

TEST_F(Recovery, GoesAheadWhenTheProbedMountLapses) {
  Client process = heir();
  const uint32_t recovering = start_probe(process);
  EXPECT_FALSE(process.is_answered(recovering));
  outlive({});
  EXPECT_EQ(must(process.await<lhash::AttachReply>(recovering)).mount(), raw(a.mount));
}

TEST_F(Recovery, GoesAheadWhenTheProbedMountHangsUp) {
  Client process = heir();
  const uint32_t recovering = start_probe(process);
  a.connect();
  EXPECT_EQ(must(process.await<lhash::AttachReply>(recovering)).mount(), raw(a.mount));
}

TEST_F(Recovery, AWaitForAProbeDoesNotKeepLhashdFromStopping) {
  Client process = heir();
  const uint32_t recovering = start_probe(process);
  process.connect();
  site.stop();
  EXPECT_FALSE(process.await(recovering));
}

TEST_F(Recovery, DeletesItsOrphansEvenInTheGracePeriod) {
  must(a.commit({a.change(file, InodeState::kOrphan)}));
  site.restart();
  Client process = heir();
  must(process.attach(AttachCall::RECOVER));
  process.reclaim();
  EXPECT_EQ(process.try_lock(top, kShared), LockReply::CONTENDED);
  EXPECT_EQ(process.lock(file, kExclusive).outcome(), LockReply::GRANTED);
  must(process.commit({process.change(file, InodeState::kDeleted)}));
  must(process.retire());
}

}  // namespace
}  // namespace safius::lhashd
