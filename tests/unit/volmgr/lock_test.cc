#include <atomic>
#include <future>
#include <thread>

#include "tests/unit/volmgr/volmgr_test.h"

namespace safius::testing {
namespace {

class Losses final : public CacheObserver {
 public:
  Instant on_recall(InodeNumber /*inode*/, LockMode /*keep*/) override { return Instant::min(); }
  void on_loss(InodeNumber /*inode*/) override { ++count; }

  std::atomic<int> count = 0;
};

void await_lapse(Client& client) {
  client.network.cut("lhashd.sock");
  await([&] { return client->lease_remaining() < 0s; });
}

TEST(Locks, AWriteIsSeenAtOnceByAnotherFileserver) {
  const TestSite site;
  const Client a(site, "a");
  const Client b(site, "b");
  const InodeNumber inode = make_share(*a).top;
  for (uint64_t round = 0; round < 20; ++round) {
    const std::string data = pattern(20000, round);
    must(write_to(round % 3 == 0 ? *a : *b, inode, 0, data));
    ASSERT_TRUE(must(read_from(*a, inode)) == data);
    ASSERT_TRUE(must(read_from(*b, inode)) == data);
  }
}

TEST(Locks, UpgradesAndPairsOfLocksNeitherDeadlockNorLoseUpdates) {
  TestSite site;
  const Client first(site, "first");
  const std::array inodes = {make_share(*first, "x").top, make_share(*first, "y").top};
  constexpr uint32_t kRounds = 60;
  const auto count_up = [&](VolumeManager& manager) {
    for (uint32_t round = 0; round < kRounds; ++round) {
      must(manager.pin(inodes.at(round % 2), LockMode::kShared));
      const Pin low = must(manager.pin(inodes[0], LockMode::kExclusive));
      const Pin high = must(manager.pin(inodes[1], LockMode::kExclusive));
      Update update = must(manager.begin_update({&low, &high}, UpdateKind::kGrow));
      EXPECT_EQ(++low->edit_attributes(update).links, ++high->edit_attributes(update).links);
    }
  };
  const Client second(site, "second");
  const Client third(site, "third");
  std::vector<std::thread> threads;
  for (const Client* client : {&first, &first, &second, &second, &third}) {
    threads.emplace_back(count_up, std::ref(**client));
  }
  site.stop_lhashd();
  site.start_lhashd();
  site.stop_storaged();
  site.start_storaged();
  for (std::thread& thread : threads) thread.join();
  EXPECT_EQ(must(first->pin(inodes[0], LockMode::kShared))->attributes().links, 5 * kRounds);
}

TEST(Locks, ALapsedFileserverCarriesOnIfNobodyTookItsLocks) {
  const TestSite site({.lease = 1s});
  Client a(site, "a");
  const InodeNumber inode = make_share(*a).top;
  must(write_to(*a, inode, 0, "kept"));
  await_lapse(a);
  auto reading = std::async(std::launch::async, [&] { return read_from(*a, inode); });
  EXPECT_EQ(reading.wait_for(300ms), std::future_status::timeout);
  a.network.heal();
  EXPECT_EQ(must(reading.get()), "kept");
  must(a->flush());
  EXPECT_EQ(must(read_from(*Client(site, "b"), inode)), "kept");
}

TEST(Locks, ALapsedFileserverNeverOverwritesNewerData) {
  const TestSite site({.lease = 1s});
  Losses losses;
  Client a(site, "a");
  a->set_observer(&losses);
  const InodeNumber taken = make_share(*a, "taken").top;
  const InodeNumber other = make_share(*a, "other").top;
  must(write_to(*a, taken, 0, pattern(kMiB, 1)));
  must(write_to(*a, other, 0, "part of the same transaction"));
  await_lapse(a);
  const Client b(site, "b");
  must(write_to(*b, taken, 0, "newer"));
  must(b->flush());

  a.network.heal();
  EXPECT_TRUE(fails_with(a->flush(), Errc::kFenced));
  EXPECT_EQ(losses.count, 2);
  EXPECT_EQ(must(read_from(*a, taken)), "newer");
  EXPECT_EQ(must(read_from(*a, other)), "");
  must(write_to(*a, other, 0, "afterwards"));
  must(a->flush());
  EXPECT_EQ(must(read_from(*b, other)), "afterwards");
  must(b->settle());
  expect_no_leak(site, *a, {taken, other});
}

TEST(Locks, ABlockThatWasReplacedDuringALapseIsNotCalledMissing) {
  const TestSite site({.lease = 1s});
  const Client b(site, "b");
  const InodeNumber inode = make_share(*b).top;
  must(write_to(*b, inode, 0, pattern(kMiB, 1)));
  must(b->settle());
  Client a(site, "a");
  const Pin pin = must(a->pin(inode, LockMode::kShared));
  a.network.cut("lhashd.sock");
  must(write_to(*b, inode, 0, pattern(kMiB, 2)));
  must(b->settle());
  std::string bytes(kChunkBytes, 'x');
  EXPECT_TRUE(fails_with(pin->read(0, mutable_bytes_of(bytes)), Errc::kFenced, "lease lapsed"));
}

TEST(Locks, LosingACleanLockLosesNoChanges) {
  const TestSite site({.lease = 1s});
  Client a(site, "a");
  const InodeNumber clean = make_share(*a, "clean").top;
  const InodeNumber dirty = make_share(*a, "dirty").top;
  must(write_to(*a, dirty, 0, "kept"));
  await_lapse(a);
  const Client b(site, "b");
  must(write_to(*b, clean, 0, "newer"));
  must(b->flush());
  a.network.heal();
  must(a->flush());
  EXPECT_EQ(must(read_from(*a, clean)), "newer");
  EXPECT_EQ(must(read_from(*b, dirty)), "kept");
}

TEST(Locks, AVolumeHasOneWriterOrManyReaders) {
  const TestSite site;
  const Client a(site, "first-holder");
  const Client b(site, "second-holder");
  must(create_volume(*a, "disk", kMiB));
  auto writer = must(Volume::open(*a, "disk", true));
  EXPECT_TRUE(fails_with(Volume::open(*b, "disk", true), Errc::kBusy, "first-holder"));
  EXPECT_TRUE(fails_with(Volume::open(*b, "disk", false), Errc::kBusy, "first-holder"));
  EXPECT_EQ(must(list_volumes(*b)).at(0).size, kMiB);
  writer.reset();
  must(a->find_filegroup("disk"));  // follows the release on the same connection

  const auto reader = must(Volume::open(*b, "disk", false));
  must(Volume::open(*a, "disk", false));
  EXPECT_TRUE(fails_with(Volume::open(*a, "disk", true), Errc::kBusy, "second-holder"));
  EXPECT_TRUE(fails_with(reader->write(0, bytes_of("x")), Errc::kReadOnly));
}

TEST(Locks, AVolumeWhoseLockWasTakenStaysFailed) {
  const TestSite site({.lease = 1s});
  Client a(site, "a");
  must(create_volume(*a, "disk", kMiB));
  const auto volume = must(Volume::open(*a, "disk", true));
  await_lapse(a);
  const Client b(site, "b");
  must(must(Volume::open(*b, "disk", true))->write(0, bytes_of("x")));
  a.network.heal();
  std::string byte(1, '?');
  EXPECT_TRUE(fails_with(volume->read(0, mutable_bytes_of(byte)), Errc::kFenced));
  EXPECT_TRUE(fails_with(volume->write(0, bytes_of("y")), Errc::kFenced));
  EXPECT_TRUE(fails_with(volume->flush(), Errc::kFenced));
}

TEST(Locks, AnOrphanIsUsableOnlyWhereItWasMade) {
  const TestSite site;
  const Client a(site, "a");
  const Client b(site, "b");
  const InodeNumber inode = make_share(*a).top;
  {
    const Pin pin = must(a->pin(inode, LockMode::kExclusive));
    Update update = must(a->begin_update({&pin}, UpdateKind::kShrink));
    pin->make_orphan(update);
  }
  EXPECT_TRUE(fails_with(b->pin(inode, LockMode::kShared), Errc::kStale));
  must(write_to(*a, inode, 0, pattern(kMiB, 1)));
  must(a->flush());
  EXPECT_TRUE(must(read_from(*a, inode)) == pattern(kMiB, 1));
  // It was never handed to reap().
  must(a->close());
  EXPECT_EQ(site.store_status().blocks(), 0U);
}

TEST(Locks, AFullStoreDoesNotWaitToReapAFileWhoseUnlinkWasLost) {
  const TestSite site({.lease = 1s, .capacity_bytes = 16 * kMiB});
  Client a(site, "a");
  const InodeNumber inode = make_share(*a, "share", kFileRecordBytes).top;
  {
    const Pin pin = must(a->pin(inode, LockMode::kExclusive));
    Update update = must(a->begin_update({&pin}, UpdateKind::kShrink));
    pin->make_orphan(update);
  }
  await_lapse(a);
  const Client b(site, "b");
  must(write_to(*b, inode, 0, "taken"));
  must(b->close());
  a.network.heal();
  EXPECT_TRUE(fails_with(a->flush(), Errc::kFenced));

  // The file's last close comes while another thread writes to it.
  const Pin pin = must(a->pin(inode, LockMode::kExclusive));
  a->reap(inode);
  const Instant deadline = system_clock().now() + 120s;
  const InterruptScope patience([&] { return system_clock().now() > deadline; });
  const auto append = [&]() -> Status {
    ASSIGN(Update update, a->begin_update({&pin}, UpdateKind::kGrow, kMiB));
    return pin->write(update, pin->size(), bytes_of(pattern(kMiB, 1)));
  };
  Status appended;
  while (appended) appended = append();
  EXPECT_TRUE(fails_with(appended, Errc::kNoSpace));
}

TEST(Locks, EveryWaitForADeadServerCanBeInterrupted) {
  TestSite site;
  const InodeNumber cold = [&] {
    const Client maker(site, "maker");
    const InodeNumber inode = make_share(*maker, "cold").top;
    must(maker->close());
    return inode;
  }();
  const Client client(site);
  const InodeNumber warm = make_share(*client, "warm").top;
  must(write_to(*client, warm, 0, "x"));
  const auto is_interrupted = [](auto call) {
    const InterruptScope scope([] { return true; });
    return fails_with(call(), Errc::kInterrupted);
  };
  site.stop_lhashd();
  EXPECT_TRUE(is_interrupted([&] { return client->pin(cold, LockMode::kShared); }));
  EXPECT_TRUE(is_interrupted(
      [&] { return client->set_range_lock(warm, {.mode = LockMode::kShared}, false); }));
  site.stop_storaged();
  EXPECT_TRUE(is_interrupted([&] { return client->flush(); }));
  site.start_lhashd();
  EXPECT_TRUE(is_interrupted([&] { return client->pin(cold, LockMode::kShared); }));
  site.start_storaged();
  must(client->flush());
  EXPECT_EQ(must(read_from(*client, cold)), "");
}

TEST(Locks, AdvisoryLocksSpanFileserversAndSurviveARestart) {
  TestSite site;
  const Client a(site, "a");
  const Client b(site, "b");
  const InodeNumber inode = make_share(*a).top;
  RangeLock range{.owner = 1, .mode = LockMode::kExclusive, .first = 10, .last = 19};
  must(a->set_range_lock(inode, range, false));
  site.stop_lhashd();
  site.start_lhashd();
  EXPECT_TRUE(fails_with(b->set_range_lock(inode, range, false), Errc::kWouldBlock));
  EXPECT_EQ(must(b->test_range_lock(inode, range)).value_or(RangeLock{}).last, 19U);
  auto waiting =
      std::async(std::launch::async, [&, range] { return b->set_range_lock(inode, range, true); });
  range.mode = LockMode::kNone;
  must(a->set_range_lock(inode, range, false));
  must(waiting.get());
}

}  // namespace
}  // namespace safius::testing
