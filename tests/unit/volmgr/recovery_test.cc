#include <atomic>
#include <filesystem>
#include <thread>

#include "tests/support/faulty_disk.h"
#include "tests/unit/volmgr/volmgr_test.h"

namespace safius::testing {
namespace {

constexpr size_t kFileBytes = 600 * kKiB;  // needs a second level of the tree
constexpr uint64_t kVersions = 3;

// Three machines on one power supply, which fails after a given number of writes and syncs.
struct Machines {
  Machines() {
    for (FaultyDisk* disk : {&storaged, &lhashd, &client}) {
      disk->set_hook([this](FaultyDisk::Action action, const std::string&) -> Status {
        if (action == FaultyDisk::Action::kRead || --actions_left >= 0) return {};
        return fail(Errc::kIo, "the power is off");
      });
    }
  }
  bool is_off() const { return actions_left < 0; }

  void reboot(TestSite& site, uint64_t seed) {
    actions_left = -1;
    site.stop_lhashd();
    site.stop_storaged();
    for (FaultyDisk* disk : {&storaged, &lhashd, &client}) {
      disk->restore_power(static_cast<double>(seed % 3) / 2, seed);
    }
    actions_left = INT64_MAX;
    site.start_storaged();
    site.start_lhashd();
  }

  std::atomic<int64_t> actions_left = INT64_MAX;
  FaultyDisk storaged;
  FaultyDisk lhashd;
  FaultyDisk client;
};

Status write_version(VolumeManager& manager, std::span<const InodeNumber> inodes,
                     uint64_t version) {
  for (const InodeNumber inode : inodes)
    TRY(write_to(manager, inode, 0, pattern(kFileBytes, version)));
  return version % 2 == 0 ? manager.settle() : manager.flush();
}

// Returns whether the cut came before the work was done.
bool survives_cut(int64_t cut, int64_t cut_in_recovery) {
  SCOPED_TRACE(fmt::format("cut at {}, then at {}", cut, cut_in_recovery));
  Machines machines;
  TestSite site({.storaged_disk = &machines.storaged, .lhashd_disk = &machines.lhashd});
  std::array<InodeNumber, 2> inodes{};
  uint64_t flushed = 0;
  {
    const Client client(site, "client", machines.client);
    inodes = {make_share(*client, "x").top, make_share(*client, "y").top};
    must(write_version(*client, inodes, 0));
    machines.actions_left = cut;
    const InterruptScope scope([&] { return machines.is_off(); });
    while (flushed < kVersions && write_version(*client, inodes, flushed + 1)) ++flushed;
    machines.actions_left = -1;
  }
  machines.reboot(site, cut);
  if (cut_in_recovery >= 0) {
    machines.actions_left = cut_in_recovery;
    const InterruptScope scope([&] { return machines.is_off(); });
    (void)VolumeManager::start(TestSite::env_with(machines.client), site.profile(), "doomed");
    machines.reboot(site, cut + cut_in_recovery);
  }

  const Client client(site, "client", machines.client);
  const std::string found = must(read_from(*client, inodes[0]));
  EXPECT_TRUE(found == pattern(kFileBytes, flushed) || found == pattern(kFileBytes, flushed + 1));
  EXPECT_TRUE(found == must(read_from(*client, inodes[1])));
  expect_no_leak(site, *client, {inodes[0], inodes[1]});
  return flushed < kVersions;
}

TEST(Recovery, PowerCanFailAtEveryWriteOfACommit) {
  int64_t cut = 0;
  while (survives_cut(cut, -1)) ++cut;
  EXPECT_GT(cut, 20);
}

TEST(Recovery, PowerCanFailAgainDuringRecovery) {
  for (int64_t second = 0; second < 30; ++second)
    EXPECT_TRUE(survives_cut(5 + second * 7 % 20, second));
}

TEST(Recovery, BrokenConnectionsRepeatNothingAndLoseNothing) {
  const TestSite site;
  Client client(site);
  const std::array inodes = {make_share(*client, "x").top, make_share(*client, "y").top};
  std::mt19937 random(7);
  client.network.set_saboteur([&] { return random() % 25 == 0; });
  for (uint64_t version = 0; version < 30; ++version) {
    must(write_version(*client, inodes, version));
    ASSERT_TRUE(must(read_from(*client, inodes[0])) == pattern(kFileBytes, version));
  }
  client.network.set_saboteur({});
  expect_no_leak(site, *client, {inodes[0], inodes[1]});
}

TEST(Recovery, FreesUncommittedBlocksAndOrphans) {
  const TestSite site;
  InodeNumber kept{};
  {
    const Client client(site);
    kept = make_share(*client, "kept").top;
    const InodeNumber orphan = make_share(*client, "orphan").top;
    must(write_to(*client, orphan, 0, pattern(kFileBytes, 1)));
    {
      const Pin pin = must(client->pin(orphan, LockMode::kExclusive));
      Update update = must(client->begin_update({&pin}, UpdateKind::kShrink));
      pin->make_orphan(update);
    }
    must(client->settle());
    const uint64_t committed = site.store_status().blocks();
    must(write_to(*client, kept, 0, pattern(kFileBytes, 2)));
    await([&] { return site.store_status().blocks() > committed; });
  }
  const Client client(site);
  EXPECT_EQ(site.store_status().blocks(), 1U);
  EXPECT_EQ(must(read_from(*client, kept)), "");
}

// Each new connection of a recovery starts with no locks, so a deletion under way is lost.
TEST(Recovery, FreesAnOrphanWhoseDeletionHasToStartAgain) {
  const TestSite site;
  const Filegroup share = make_share(*Client(site));
  CuttableNetwork network;
  std::atomic<int64_t> left = -1;
  FaultyDisk slow_disk;
  slow_disk.set_hook([&](FaultyDisk::Action action, const std::string&) {
    if (action != FaultyDisk::Action::kSync) return Status();
    if (left-- == 0) {
      network.cut("lhashd");
      network.heal();
    }
    system_clock().sleep_for(40ms);
    return Status();
  });
  for (int64_t step = 0; left < 0; ++step) {
    {
      const Client dying(site);
      {
        Update update = must(dying->begin_update({}, UpdateKind::kGrow));
        must(dying->create_inode(update, share.id, kChunkBytes))->make_orphan(update);
      }
      must(write_to(*dying, share.top, 0, "replaces a block"));
      must(dying->flush());
    }
    left = step;
    const Env env{slow_disk, network, system_clock(), system_random()};
    if (const auto first = VolumeManager::start(env, site.profile("client"), "first")) {
      must((*first)->close());
    }
    slow_disk.settle();
    must(Client(site)->close());
    ASSERT_EQ(site.store_status().blocks(), 1U) << step;
  }
}

TEST(Recovery, FreesMoreOrphansThanOneMessageLists) {
  const TestSite site;
  {
    const Client client(site);
    const Filegroup share = make_share(*client);
    for (size_t made = 0; made < kMaxLocksPerMessage + 100; ++made) {
      Update update = must(client->begin_update({}, UpdateKind::kGrow));
      must(client->create_inode(update, share.id, kChunkBytes))->make_orphan(update);
    }
    must(client->flush());
  }
  const Client client(site);
  EXPECT_EQ(site.store_status().blocks(), 1U);
}

TEST(Recovery, AnUnreadableInodeIsNotTakenForAnOrphan) {
  FaultyDisk disk;
  const TestSite site({.storaged_disk = &disk});
  const Client owner(site, "owner");
  const InodeNumber inode = make_share(*owner).top;
  must(write_to(*owner, inode, 0, "linked"));
  must(owner->flush());
  // As after an unlink that was lost with its transaction.
  const Client client(site);
  disk.set_hook([](FaultyDisk::Action action, const std::string& path) -> Status {
    if (action != FaultyDisk::Action::kRead || !path.ends_with(".pack")) return {};
    return fail(Errc::kIo, "a bad sector");
  });
  client->reap(inode);
  must(client->settle());
  disk.set_hook({});
  EXPECT_EQ(must(read_from(*client, inode)), "linked");
}

// Time that the test can push forward.
class HurriedClock final : public Clock {
 public:
  Instant now() override { return system_clock().now() + gained.load(); }
  WallTime wall_time() override { return system_clock().wall_time(); }
  void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                  Instant deadline) override {
    system_clock().wait_until(condition, lock,
                              deadline == kNever ? kNever : deadline - gained.load());
  }
  void sleep_for(Duration duration) override { system_clock().sleep_for(duration); }

  std::atomic<Duration> gained{};
};

TEST(Recovery, ASlowLinkIsNotTakenForADeadOne) {
  const TestSite site({.lease = 24h});
  HurriedClock clock;
  CuttableNetwork network;
  const auto manager = must(VolumeManager::start({system_disk(), network, clock, system_random()},
                                                 site.profile(), "slow"));
  const InodeNumber inode = make_share(*manager, "share", kFileRecordBytes).top;
  network.set_saboteur([&] {
    system_clock().sleep_for(20ms);
    clock.gained = clock.gained.load() + 5s;
    return false;
  });
  const InterruptScope patience([&] { return clock.gained.load() > 8h; });
  for (uint64_t at = 0; at < 24; ++at)
    must(write_to(*manager, inode, at * kMiB, pattern(kMiB, at)));
  EXPECT_TRUE(manager->flush().has_value());
}

class CopiedProfile : public ::testing::Test {
 protected:
  CopiedProfile() {
    must(write_to(**original, inode, 0, pattern(kFileBytes, 1)));
    await([&] { return site.store_status().blocks() > 1; });
    // The rest of the profile has files that come and go.
    must(system_disk().make_directories(site / "copy"));
    std::filesystem::copy(site / "client/logs", site / "copy/logs");
  }

  TestSite site;
  std::unique_ptr<Client> original = std::make_unique<Client>(site);
  InodeNumber inode = make_share(**original).top;
};

TEST_F(CopiedProfile, DoesNotDisturbARunningFileserver) {
  const Client copy(site, "copy");
  must((*original)->flush());
  EXPECT_TRUE(must(read_from(*copy, inode)) == pattern(kFileBytes, 1));
}

TEST_F(CopiedProfile, AnOldLogNeverFreesCommittedBlocks) {
  must((*original)->flush());
  original.reset();
  must(Client(site, "copy")->close());
  const Client client(site);
  EXPECT_TRUE(must(read_from(*client, inode)) == pattern(kFileBytes, 1));
  expect_no_leak(site, *client, {inode});
}

TEST(Recovery, AFailingLogDiskGivesAnErrorAndLosesNothing) {
  const TestSite site;
  FaultyDisk disk;
  const Client client(site, "client", disk);
  const InodeNumber inode = make_share(*client).top;
  must(write_to(*client, inode, 0, pattern(kFileBytes, 1)));
  disk.set_hook([](FaultyDisk::Action, const std::string&) -> Status {
    return fail(Errc::kNoSpace, "full");
  });
  EXPECT_TRUE(fails_with(client->flush(), Errc::kNoSpace, "local log"));
  disk.set_hook({});
  await([&] { return client->flush().has_value(); });
  const Client other(site, "other");
  EXPECT_TRUE(must(read_from(*other, inode)) == pattern(kFileBytes, 1));
  expect_no_leak(site, *client, {inode});
}

TEST(Rollback, AReaderSignsOffThoughItCannotStore) {
  TestSite site;
  site.stop_storaged();
  std::filesystem::copy(site / "data", site / "old", std::filesystem::copy_options::recursive);
  site.start_storaged();
  {
    const Client writer(site);
    make_share(*writer, "share", kFileRecordBytes);
  }
  site.stop_storaged();
  std::filesystem::remove_all(site / "data");
  std::filesystem::rename(site / "old", site / "data");
  site.start_storaged();

  // The stream fails to open again and again, in the background.
  const auto reader = site.start_fileserver("reader");
  for (int i = 0; i < 3000; ++i) ASSERT_TRUE(reader->settle());
  EXPECT_TRUE(reader->close());
}

TEST(Space, PunchingPartsOfBlocksCannotWedgeAFullStore) {
  const TestSite site({.capacity_bytes = 64 * kMiB});
  const Client client(site);
  const InodeNumber inode = make_share(*client, "share", kFileRecordBytes).top;
  uint64_t size = 0;
  while (write_to(*client, inode, size, pattern(kMiB, size))) size += kMiB;
  for (uint64_t at = 0; at < size; at += kFileRecordBytes) {
    must(client->punch(must(client->pin(inode, LockMode::kExclusive)), at, kChunkBytes));
  }
  must(client->flush());
  expect_no_leak(site, *client, {inode});
}

// The thread that made it wakes from each wait long after the others.
class StarvingClock final : public Clock {
 public:
  Instant now() override { return system_clock().now(); }
  WallTime wall_time() override { return system_clock().wall_time(); }
  void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                  Instant deadline) override {
    system_clock().wait_until(condition, lock, deadline);
    if (!starves || std::this_thread::get_id() != starved_) return;
    lock.unlock();
    system_clock().sleep_for(400ms);
    lock.lock();
  }
  void sleep_for(Duration duration) override { system_clock().sleep_for(duration); }

  std::atomic<bool> starves = false;

 private:
  const std::thread::id starved_ = std::this_thread::get_id();
};

TEST(Space, AnAllowanceThatIsReadLateIsNotSpentTwice) {
  const TestSite site({.capacity_bytes = 64 * kMiB});
  StarvingClock clock;
  const auto manager = must(VolumeManager::start(
      {system_disk(), system_network(), clock, system_random()}, site.profile(), "starved"));
  const InodeNumber inode = make_share(*manager, "share", kFileRecordBytes).top;
  const std::string data = pattern(kMiB, 1);
  clock.starves = true;
  uint64_t size = 0;
  while (write_to(*manager, inode, size, data)) size += kMiB;
  clock.starves = false;
  must(manager->flush());
  // The reserve is a sixth of the store.
  EXPECT_LT(site.store_status().block_bytes(), 54 * kMiB);
  EXPECT_GT(size, 24 * kMiB);
}

TEST(Space, AFullStoreFailsTheWriteItselfAndDeletingMakesRoom) {
  const TestSite site({.capacity_bytes = 64 * kMiB});
  const Client client(site);
  const InodeNumber inode = make_share(*client, "share", kFileRecordBytes).top;
  for (int round = 0; round < 2; ++round) {
    uint64_t written = 0;
    Status status;
    while ((status = write_to(*client, inode, written * kMiB, pattern(kMiB, written)))) ++written;
    EXPECT_TRUE(fails_with(status, Errc::kNoSpace));
    EXPECT_GT(written, 24U);
    must(client->flush());
    EXPECT_TRUE(must(read_from(*client, inode, (written - 1) * kMiB)) ==
                pattern(kMiB, written - 1));
    must(client->resize(must(client->pin(inode, LockMode::kExclusive)), 0));
  }
}

}  // namespace
}  // namespace safius::testing
