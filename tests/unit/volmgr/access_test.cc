#include <atomic>
#include <future>
#include <mutex>

#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "nbd_volmgr/commit/log_state.h"
#include "nbd_volmgr/people/key_chain.h"
#include "nbd_volmgr/people/key_sharing.h"
#include "tests/support/enrol.h"
#include "tests/unit/volmgr/volmgr_test.h"

namespace safius::testing {
namespace {

constexpr size_t kSharedBytes = 80 * kKiB;  // enough to stream out before the commit

// The administrator owns two shares, and bob may write to both.
class TwoUsers : public ::testing::Test {
 protected:
  explicit TwoUsers(Duration lease = 15s) : site_({.lease = lease}) {
    for (const Filegroup* share : {&lost_, &kept_}) set_bob(*share, Access::kWrite);
  }

  std::unique_ptr<LhashLine> line_of(const Identity& identity) const {
    return must(
        connect_to_lhashd(system_env(), {admin_.credentials.site, identity}, admin_.lhashd));
  }

  void set_bob(const Filegroup& share, Access access) {
    must(sharing_.set_member(share.id, "bob", access));
  }

  void end_epoch(const Filegroup& share) {
    people::EndEpochCall call;
    call.set_filegroup(raw(share.id));
    lhash::Empty reply;
    const std::lock_guard lock(barrier_mutex_);
    must(line_->call(people::END_EPOCH, call, reply));
  }

  // Bob starts an epoch whose box holds a wrong key.
  void start_bad_epoch(const Filegroup& share, uint32_t number, bool do_wraps_open) {
    end_epoch(share);
    const KeyEpoch epoch{admin_.credentials.site, share.top, number};
    const auto key = system_random().make<SymmetricKey>();
    people::ListMembersCall listing;
    listing.set_filegroup(raw(share.id));
    people::ListMembersReply members;
    must(line_->call(people::LIST_MEMBERS, listing, members));
    people::WrapList list;
    for (const auto& member : members.members()) {
      people::Wrap& wrap = *list.add_wraps();
      wrap.set_recipient_key(member.recipients(0).key());
      wrap.set_wrapped_key(do_wraps_open
                               ? must(wrap_for(member.recipients(0), epoch, key, system_random()))
                               : "junk");
    }
    people::StartEpochCall call;
    call.set_filegroup(raw(share.id));
    call.set_key_epoch(number);
    call.set_key_commitment(epoch.commitment(key).str());
    call.set_earlier_key(
        seal_earlier_key(epoch, key, FilegroupKeys(number - 1, key), system_random()));
    lhash::Empty reply;
    must(line_of(bob_.credentials.identity)
             ->call(people::START_EPOCH, call, reply, Payload::of(list.SerializeAsString())));
  }

  InodeNumber make_file(const Filegroup& share, std::string_view text) {
    InodeNumber inode{};
    {
      Update update = must(owner_->begin_update({}, UpdateKind::kGrow));
      inode = must(owner_->create_inode(update, share.id, kChunkBytes))->number();
    }
    must(write_to(*owner_, inode, 0, std::string(text)));
    must(owner_->flush());
    return inode;
  }

  // As storaged sees it, in the inode's current block.
  uint32_t sealed_epoch(InodeNumber inode) {
    const std::lock_guard lock(barrier_mutex_);
    const auto mount = line_of(admin_.credentials.identity);
    lhash::AttachCall attach;
    attach.set_nonce(system_random().make<Nonce>().str());
    lhash::AttachReply attached;
    must(mount->call(lhash::ATTACH, attach, attached));
    lhash::LockCall peek;
    peek.add_inodes(raw(inode));
    lhash::LockReply found;
    must(mount->call(lhash::LOCK, peek, found));
    lhash::Empty retired;
    must(mount->call(lhash::RETIRE, lhash::Empty(), retired));

    storage::LoadCall load;
    load.set_addresses(found.entries(0).idata().address());
    Channel storaged(
        must(connect_secure(system_env(), admin_.credentials, admin_.storaged, kNever)),
        kMaxStoragePayloadBytes);
    const Frame block = must(storaged.round_trip(storage::LOAD, load, kNever));
    return ByteReader(block.payload.view().subspan(2)).get<uint32_t>();
  }

  // Bob's fileserver must store and free in the share that he still has, and leak nothing there.
  void expect_to_carry_on(VolumeManager& bob) {
    must(write_to(bob, kept_.top, 0, pattern(kSharedBytes, 8)));
    must(bob.settle());
    EXPECT_TRUE(must(read_from(*owner_, kept_.top)) == pattern(kSharedBytes, 8));
    const uint64_t references = site_.store_status().references();
    must(bob.resize(must(bob.pin(kept_.top, LockMode::kExclusive)), 0));
    must(bob.settle());
    EXPECT_EQ(site_.store_status().references(), references - kSharedBytes / kChunkBytes);
  }

  std::mutex barrier_mutex_;  // a barrier would cut sealed_epoch() off
  TestSite site_;
  const Profile admin_ = site_.profile();
  const std::unique_ptr<LhashLine> line_ = line_of(admin_.credentials.identity);
  const KeySharing sharing_{*line_, admin_.credentials, system_random()};
  const Profile bob_ = enrol(site_, "bob");
  const Client owner_{site_, "owner"};
  const Filegroup lost_ = make_share(*owner_, "lost");
  const Filegroup kept_ = make_share(*owner_, "kept");
};

class TwoUsersOnShortLeases : public TwoUsers {
 protected:
  TwoUsersOnShortLeases() : TwoUsers(2s) {}
};

TEST_F(TwoUsers, AReaderOnlyReads) {
  must(create_volume(*owner_, "disk", kMiB));
  must(write_to(*owner_, lost_.top, 0, pattern(kSharedBytes, 1)));
  set_bob(must(find_volume(*owner_, "disk")), Access::kRead);
  set_bob(lost_, Access::kRead);
  set_bob(kept_, Access::kNone);
  must(owner_->settle());

  const Client bob(bob_);
  EXPECT_TRUE(must(read_from(*bob, lost_.top)) == pattern(kSharedBytes, 1));
  EXPECT_TRUE(fails_with(write_to(*bob, lost_.top, 0, "no"), Errc::kDenied));
  EXPECT_TRUE(fails_with(bob->check_writable(lost_.id), Errc::kDenied, "only read"));
  EXPECT_TRUE(fails_with(read_from(*bob, kept_.top), Errc::kDenied));
  EXPECT_TRUE(fails_with(Volume::open(*bob, "disk", true), Errc::kDenied));
  EXPECT_EQ(must(Volume::open(*bob, "disk", false))->size(), kMiB);

  set_bob(lost_, Access::kWrite);
  must(write_to(*bob, lost_.top, 0, "now"));
  must(bob->close());
}

TEST_F(TwoUsers, AChangeThatSpansABarrierIsSealedUnderTheNextEpoch) {
  const Client bob(bob_);
  must(write_to(*bob, lost_.top, 0, "before "));
  end_epoch(lost_);
  must(write_to(*bob, lost_.top, 7, "after"));
  must(bob->flush());
  EXPECT_EQ(sealed_epoch(lost_.top), 2U);
  EXPECT_EQ(must(read_from(*owner_, lost_.top)), "before after");
  EXPECT_EQ(must(owner_->filegroup(lost_.id)).key_epoch, 2U);
}

TEST_F(TwoUsers, NoCommitThatRacesWithBarriersUsesAnEndedEpoch) {
  const Client bob(bob_);
  std::atomic<uint32_t> ended = 0;
  auto rotating = std::async(std::launch::async, [&] {
    for (uint32_t epoch = 1; epoch <= 10; ++epoch) {
      end_epoch(lost_);
      ended = epoch;
      must(sharing_.start_epoch_if_due(lost_.id));
    }
  });
  while (rotating.wait_for(0s) != std::future_status::ready) {
    const uint32_t ended_before = ended;
    must(write_to(*bob, lost_.top, 0, "secret"));
    must(bob->flush());
    ASSERT_GT(sealed_epoch(lost_.top), ended_before);
  }
  rotating.get();
}

TEST_F(TwoUsersOnShortLeases, AFileserverThatMissedABarrierStillChangesItsKey) {
  Client bob(bob_);
  must(write_to(*bob, lost_.top, 0, "before "));
  must(bob->flush());
  bob.network.cut("lhashd.sock");
  end_epoch(lost_);
  auto writing = std::async(std::launch::async, [&] {
    must(write_to(*bob, lost_.top, 7, "after"));
    must(bob->flush());
  });
  bob.network.heal();
  writing.get();
  EXPECT_EQ(sealed_epoch(lost_.top), 2U);
}

TEST_F(TwoUsers, TheFirstEpochOpensAfterMoreThanAPageOfThem) {
  must(write_to(*owner_, lost_.top, 0, "old"));
  must(owner_->close());
  for (int i = 0; i < 1029; ++i) {
    end_epoch(lost_);
    must(sharing_.start_epoch_if_due(lost_.id));
  }
  must(sharing_.rotate(lost_.id));
  const Client bob(bob_);
  EXPECT_EQ(must(read_from(*bob, lost_.top)), "old");
  EXPECT_EQ(must(bob->filegroup(lost_.id)).key_epoch, 1031U);
}

TEST_F(TwoUsers, ABadBoxHidesOnlyEarlierEpochsAndOnlyUntilARotation) {
  const InodeNumber before = make_file(lost_, "before");
  start_bad_epoch(lost_, 2, true);
  const InodeNumber after = make_file(lost_, "after");
  const Client bob(bob_);
  EXPECT_EQ(must(read_from(*bob, after)), "after");
  EXPECT_TRUE(fails_with(read_from(*bob, before), Errc::kCorrupt, "share rotate"));
  must(sharing_.rotate(lost_.id));
  EXPECT_EQ(must(read_from(*bob, before)), "before");
}

TEST_F(TwoUsers, TheOwnerRotatesPastAnEpochThatNobodyCanOpen) {
  const InodeNumber before = make_file(lost_, "before");
  start_bad_epoch(lost_, 2, true);
  const InodeNumber between = make_file(lost_, "between");
  start_bad_epoch(lost_, 3, false);
  EXPECT_TRUE(fails_with(owner_->check_writable(lost_.id), Errc::kCorrupt, "share rotate"));
  must(sharing_.rotate(lost_.id));
  const InodeNumber after = make_file(lost_, "after");
  const Client bob(bob_);
  EXPECT_EQ(must(read_from(*bob, before)), "before");
  EXPECT_EQ(must(read_from(*bob, between)), "between");
  EXPECT_EQ(must(read_from(*bob, after)), "after");
}

TEST_F(TwoUsers, LosingAccessDropsTheTransactionOnce) {
  const Client bob(bob_);
  must(write_to(*bob, lost_.top, 0, pattern(kSharedBytes, 1)));
  must(write_to(*bob, kept_.top, 0, pattern(kSharedBytes, 2)));
  set_bob(lost_, Access::kNone);
  EXPECT_TRUE(fails_with(bob->flush(), Errc::kFenced));
  EXPECT_TRUE(fails_with(read_from(*bob, lost_.top), Errc::kDenied));
  EXPECT_EQ(must(read_from(*bob, kept_.top)), "");
  expect_to_carry_on(*bob);
  must(bob->close());
}

TEST_F(TwoUsers, NothingIsReadFromTheCacheBetweenAnAttachAndItsReclaiming) {
  Client bob(bob_);
  must(write_to(*bob, lost_.top, 0, "old"));
  must(bob->settle());
  // Each of bob's connections gets one step further than the last, until the barrier is passed.
  std::atomic<bool> has_attached = false;
  bob.network.set_saboteur([&, steps = 0, allowed = 0]() mutable {
    if (!has_attached && steps++ < allowed) return false;
    steps = 0;
    ++allowed;
    return true;
  });
  set_bob(lost_, Access::kRead);
  has_attached = true;
  must(write_to(*owner_, lost_.top, 0, "new"));
  {
    const InterruptScope no_patience([] { return true; });
    const Result<std::string> read = read_from(*bob, lost_.top);
    EXPECT_NE(read.value_or("nothing"), "old");
  }
  bob.network.set_saboteur({});
  EXPECT_EQ(must(read_from(*bob, lost_.top)), "new");
}

TEST_F(TwoUsers, StoresThatStoragedRefusesAreDroppedWithEveryTransactionThatHadOne) {
  Client bob(bob_);
  must(write_to(*bob, kept_.top, 0, "first"));
  must(read_from(*bob, lost_.top));
  must(bob->settle());
  bob.network.cut("storaged.sock");
  must(write_to(*bob, lost_.top, 0, pattern(kSharedBytes, 1)));
  {
    // This leaves the transaction sealed, and waiting for its grant.
    const Instant deadline = system_clock().now() + 300ms;
    const InterruptScope patience([&] { return system_clock().now() > deadline; });
    EXPECT_TRUE(fails_with(bob->flush(), Errc::kInterrupted));
  }
  must(write_to(*bob, kept_.top, 0, pattern(kSharedBytes, 2)));
  set_bob(lost_, Access::kRead);
  bob.network.heal();
  EXPECT_TRUE(fails_with(bob->flush(), Errc::kFenced));
  EXPECT_EQ(must(read_from(*bob, lost_.top)), "");
  EXPECT_EQ(must(read_from(*bob, kept_.top)), "first");
  expect_to_carry_on(*bob);
  must(bob->close());
  EXPECT_EQ(site_.store_status().references(), 2U);
}

TEST_F(TwoUsers, FreesThatCanNoLongerBeMadeCostNoChanges) {
  Client bob(bob_);
  for (const uint64_t version : {1, 2}) {
    must(write_to(*bob, lost_.top, 0, pattern(kSharedBytes, version)));
    must(bob->flush());
  }
  bob.network.cut("storaged.sock");
  set_bob(lost_, Access::kNone);
  bob.network.heal();
  expect_to_carry_on(*bob);
  must(bob->close());
  EXPECT_TRUE(must(read_from(*owner_, lost_.top)) == pattern(kSharedBytes, 2));
}

TEST_F(TwoUsersOnShortLeases, RecoveryFreesWhatTheUserStillMay) {
  constexpr uint64_t kBlocks = kSharedBytes / kChunkBytes;
  {
    const Client bob(bob_);
    {
      Update update = must(bob->begin_update({}, UpdateKind::kGrow));
      must(bob->create_inode(update, lost_.id, kChunkBytes))->make_orphan(update);
    }
    must(bob->settle());
    must(write_to(*bob, lost_.top, 0, pattern(kSharedBytes, 1)));
    must(write_to(*bob, kept_.top, 0, pattern(kSharedBytes, 2)));
    await([&] { return site_.store_status().references() == 3 + 2 * kBlocks; });
  }
  set_bob(lost_, Access::kNone);
  const Client bob(bob_);
  EXPECT_EQ(site_.store_status().references(), 3 + kBlocks);
  expect_to_carry_on(*bob);
  must(bob->close());
}

TEST_F(TwoUsersOnShortLeases, AFileserverWhoseKeyHasEndedRefusesEverythingAndCloses) {
  Client busy(bob_);
  const Client idle(bob_);
  must(read_from(*idle, kept_.top));
  must(write_to(*busy, lost_.top, 0, pattern(kSharedBytes, 1)));
  busy.network.cut("storaged.sock");
  auto flushing = std::async(std::launch::async, [&] { return busy->flush(); });

  people::RemovePartyCall call;
  call.set_name("bob");
  lhash::Empty reply;
  must(line_->call(people::REMOVE_PARTY, call, reply));
  EXPECT_TRUE(fails_with(read_from(*idle, kept_.top), Errc::kDenied));
  EXPECT_TRUE(fails_with(write_to(*busy, lost_.top, 0, "no"), Errc::kDenied));
  must(idle->close());
  EXPECT_TRUE(fails_with(flushing.get(), Errc::kDenied));
  EXPECT_TRUE(fails_with(busy->close(), Errc::kDenied));
}

TEST_F(TwoUsers, AWriterOfTheNewShareFreesWhatWasStoredBeforeTheMove) {
  set_bob(kept_, Access::kNone);
  InodeNumber inode{};
  {
    Update update = must(owner_->begin_update({}, UpdateKind::kGrow));
    inode = must(owner_->create_inode(update, kept_.id, kChunkBytes))->number();
  }
  must(write_to(*owner_, inode, 0, pattern(kSharedBytes, 1)));
  must(owner_->settle());
  const uint64_t references = site_.store_status().references();

  const Filegroup share = must(owner_->begin_move("moved", inode, kept_.id));
  {
    const Pin pin = must(owner_->pin(inode, LockMode::kExclusive));
    Update update = must(owner_->begin_update({&pin}, UpdateKind::kShrink));
    must(owner_->move_inode(update, pin, share.id));
  }
  must(owner_->finish_move(share.id));
  must(owner_->settle());
  EXPECT_EQ(site_.store_status().references(), references);

  set_bob(share, Access::kWrite);
  const Client bob(bob_);
  EXPECT_TRUE(must(read_from(*bob, inode)) == pattern(kSharedBytes, 1));
  must(bob->resize(must(bob->pin(inode, LockMode::kExclusive)), 0));
  must(bob->settle());
  EXPECT_EQ(site_.store_status().references(), 3U);
}

TEST(LogReplay, AForfeitKeepsTheNumbersOfStores) {
  const auto site = system_random().make<SiteId>();
  const Identity self = Identity::generate(system_random());
  const auto block = [](uint64_t inode, uint32_t filegroup) {
    return BlockRef{{}, 100, InodeNumber{inode}, FilegroupId{filegroup}};
  };
  Request request{UserId{1}, self.public_key()};
  for (const BlockRef& stored : {block(1, 1), block(2, 2), block(3, 1), block(4, 2)}) {
    request.operations.push_back({OperationKind::kStore, stored});
  }
  const Signed statement = Signed::sign(request.encode(site), self);

  LogState state;
  must(state.apply(site, LogRecord::kRequested, statement.bytes()));
  must(state.apply(site, LogRecord::kGranted, ""));
  must(state.apply(site, LogRecord::kIntent,
                   LogState::encode_intent({2, {block(5, 1), block(6, 2)}})));
  must(state.apply(site, LogRecord::kRequested, statement.bytes()));
  must(state.apply(site, LogRecord::kForfeited, LogState::encode_forfeit({FilegroupId{1}})));

  LogState restored;
  must(restored.apply(site, LogRecord::kSnapshot, state.encode_snapshot()));
  EXPECT_FALSE(restored.request);
  must(restored.apply(site, LogRecord::kCommitted, ""));
  must(restored.apply(site, LogRecord::kAbandoned, ByteWriter().put(uint64_t{4}).take()));
  EXPECT_EQ(restored.owed, (std::deque{block(6, 2), block(4, 2)}));
  EXPECT_TRUE(fails_with(restored.apply(site, LogRecord::kForfeited, "\1"), Errc::kCorrupt));
}

}  // namespace
}  // namespace safius::testing
