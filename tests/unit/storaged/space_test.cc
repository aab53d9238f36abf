#include <thread>

#include "storaged/streams.h"
#include "tests/unit/storaged/site.h"

namespace safius::storaged {
namespace {

using namespace std::chrono_literals;

class Compaction : public SiteTest {
 protected:
  // Leaves `kept` among many freed blocks.
  void fragment() {
    for (const TestBlock& block : kept) {
      const Blocks dropped = make_blocks(12, 5000);
      must(alice->put({block}));
      must(alice->put(dropped));
      must(alice->request(frees(dropped)));
    }
  }

  const Blocks kept = make_blocks(8, 2000);
};

TEST_F(Compaction, ShrinksTheStoreAndThenRests) {
  config.pack_bytes = 64 * kMiB;
  start();
  fragment();
  const uint64_t before = pack_bytes();
  const uint64_t returned = must(alice->compact()).returned_bytes();
  EXPECT_LT(pack_bytes(), before / 8);
  EXPECT_NEAR(static_cast<double>(returned), static_cast<double>(before - pack_bytes()), 1000);
  EXPECT_EQ(alice->status().pack_bytes(), pack_bytes());
  EXPECT_TRUE(alice->has(kept));
  EXPECT_EQ(must(alice->compact()).returned_bytes(), 0U);
}

TEST_F(Compaction, RunsByItself) {
  config.upkeep_interval = 5ms;
  start();
  fragment();
  while (alice->status().pack_bytes() > 250000) std::this_thread::sleep_for(5ms);
  EXPECT_TRUE(alice->has(kept));
}

TEST_F(Compaction, MergesThePacksOfManyStarts) {
  config.pack_bytes = 64 * kMiB;
  for (int i = 0; i < 20; ++i) {
    restart();
    must(alice->put({kept[i % kept.size()], make_blocks(1, 100)[0]}));
  }
  must(alice->compact());
  EXPECT_LE(packs().size(), 10U);
  EXPECT_TRUE(alice->has(kept));
}

TEST_F(Compaction, KeepsUnsignedBlocksUntilTheirTimeIsUp) {
  start();
  const Blocks signed_later = make_blocks(1, 60000);
  const Blocks abandoned = make_blocks(1, 60000);
  must(alice->store(signed_later));
  must(alice->store(abandoned));
  fragment();
  must(alice->compact());
  must(alice->request(stores(signed_later)));
  EXPECT_TRUE(alice->has(signed_later));

  clock.skip(6min);
  EXPECT_GE(must(alice->compact()).returned_bytes(), 60000U);
  EXPECT_TRUE(fails_with(alice->request(stores(abandoned)), Errc::kNotFound));
}

TEST_F(Compaction, ALoadFollowsABlockThatMovesUnderIt) {
  start();
  fragment();
  const auto reader = open(kBob, 1);
  Gate read(disk, FaultyDisk::Action::kRead);
  auto loaded = std::async(std::launch::async, [&] { return reader->has(kept); });
  read.wait_for_arrival();
  EXPECT_GT(alice->compact().value_or(storage::CompactReply()).returned_bytes(), 0U);
  read.open();
  EXPECT_TRUE(loaded.get());
}

TEST_F(Compaction, DoesNotReviveABlockFreedMeanwhile) {
  config.pack_bytes = 64 * kMiB;
  start();
  fragment();
  restart();
  must(alice->put(make_blocks(1, 100)));  // so that the first write of the compaction is its copy
  const auto bob = open(kBob, 1);
  Gate copy(disk, FaultyDisk::Action::kWrite);
  auto compacted = bob->start(storage::COMPACT, storage::CompactCall());
  copy.wait_for_arrival();
  must(alice->request(frees(kept)));
  copy.open();
  must(Client::finish<storage::CompactReply>(std::move(compacted)));
  EXPECT_TRUE(alice->lacks(kept));
  EXPECT_EQ(alice->status().blocks(), 1U);
}

// The pack's count of live bytes already leaves the freed block out, and its row is still there.
TEST_F(Compaction, MovesEveryBlockThoughAFreeIsHalfWayIntoTheIndex) {
  start();
  const Blocks freed = make_blocks(1, 20000);
  const Blocks dead = make_blocks(1, 10000);
  must(alice->put({freed[0], dead[0], kept[0]}));
  must(alice->request(frees(dead)));
  const auto bob = open(kBob, 2);

  std::promise<void> writing;
  std::atomic<bool> has_written = false;
  disk.set_hook([&](FaultyDisk::Action action, const std::string& path) {
    if (action == FaultyDisk::Action::kWrite && path.find("/index/") != std::string::npos &&
        !has_written.exchange(true)) {
      writing.set_value();
      std::this_thread::sleep_for(300ms);
    }
    return Status();
  });
  has_written = true;
  Client::Reply freeing;
  disk.before_next_measuring([&] {
    has_written = false;
    freeing = alice->start_request(alice->sign(alice->next(frees(freed))));
    writing.get_future().wait();
  });
  EXPECT_GT(must(bob->compact()).returned_bytes(), 0U);
  must(Client::finish<storage::RequestReply>(std::move(freeing)));
  disk.set_hook({});
  EXPECT_TRUE(bob->has({kept[0]}));
  EXPECT_TRUE(bob->lacks(freed));
}

TEST_F(Compaction, RunsBesideWritersAndReaders) {
  config.upkeep_interval = 2ms;
  start();
  fragment();
  const auto churn = [&](uint8_t nonce) {
    const auto client = open(kBob, nonce);
    Blocks last = make_blocks(4, 5000);
    must(client->put(last));
    for (int i = 0; i < 100; ++i) {
      Blocks next = make_blocks(4, 5000);
      must(client->put(next));
      EXPECT_TRUE(client->has(last) && client->has(kept));
      must(client->request(frees(std::exchange(last, std::move(next)))));
    }
    return last;
  };
  std::array writers{std::async(std::launch::async, churn, 1),
                     std::async(std::launch::async, churn, 2)};
  while (writers[0].wait_for(3ms) == std::future_status::timeout) must(alice->compact());
  const std::array survivors{writers[0].get(), writers[1].get(), kept};
  const uint64_t head = alice->head();
  stop();
  delete_index();
  start();
  for (const Blocks& blocks : survivors) EXPECT_TRUE(alice->has(blocks));
  EXPECT_EQ(alice->status().blocks(), 16U);
  EXPECT_EQ(alice->head(), head);
}

// The limit is the disk's size, or the configured capacity.
class Full : public SiteTest, public ::testing::WithParamInterface<bool> {
 protected:
  static constexpr uint64_t kBytes = 16 * kMiB;
  static constexpr uint64_t kBatchCost = 8 * space_cost(16 * kKiB);

  Full() {
    config.pack_bytes = 64 * kMiB;
    if (GetParam()) {
      disk.set_capacity(kBytes);
    } else {
      config.capacity_bytes = kBytes;
    }
    start();
  }

  // Writes for as long as there is an allowance for it.
  static std::vector<Blocks> fill(Client& client, bool reclaim = false) {
    std::vector<Blocks> batches;
    while (client.space(kBatchCost, reclaim) == kBatchCost) {
      must(client.put(batches.emplace_back(make_blocks(8, 16 * kKiB))));
    }
    return batches;
  }
};

TEST_P(Full, DeletingWorksAndMakesRoom) {
  const std::vector<Blocks> batches = fill(*alice);
  EXPECT_GT(pack_bytes(), kBytes * 3 / 4);
  EXPECT_LT(alice->status().available_bytes(), kMiB / 2);
  EXPECT_LE(alice->status().capacity_bytes(), kBytes);

  // Even after a client has taken all that it can get without an allowance.
  Result<Grant> greedy;
  while (greedy) greedy = alice->put(make_blocks(20, 16 * kKiB));
  EXPECT_TRUE(fails_with(greedy, Errc::kNoSpace, "full"));
  EXPECT_EQ(alice->space(kMiB, true), 0U);
  EXPECT_LT(pack_bytes(), kBytes);

  for (const Blocks& batch : batches) {
    must(alice->put(make_blocks(1, 500)));
    must(alice->request(frees({batch.begin(), batch.begin() + 4})));
  }
  EXPECT_GT(alice->status().available_bytes(), kBytes / 5);
  EXPECT_GT(fill(*alice, true).size(), batches.size() / 4);
  for (const Blocks& batch : batches) EXPECT_TRUE(alice->has({batch.begin() + 4, batch.end()}));
}

TEST_P(Full, AnIdleStreamKeepsItsPromiseAndLeavesMostOfTheRoom) {
  const auto idle = open(kBob, 1);
  const uint64_t promised = idle->space(kGiB);
  EXPECT_GT(promised, kMiB);
  EXPECT_LE(idle->space(kGiB), promised + kKiB);
  EXPECT_GT(fill(*alice).size() * kBatchCost, kBytes / 2);
  for (uint64_t left = promised; left >= kBatchCost; left -= kBatchCost) {
    must(idle->store(make_blocks(8, 16 * kKiB)));
  }
  EXPECT_GE(idle->space(kGiB) + kBatchCost, promised);

  // Its unsigned blocks and its allowance go with its stream.
  open(kBob, 1);
  EXPECT_GT(alice->space(kGiB, true), kMiB);
}

TEST_P(Full, FreesOfNothingLeaveRoomForDeleting) {
  const std::vector<Blocks> batches = fill(*alice);
  const Operations idle = frees(make_blocks(2000, 10));
  Result<Grant> granted;
  for (int i = 0; granted && i < 60; ++i) granted = alice->request(idle);
  EXPECT_TRUE(fails_with(granted, Errc::kNoSpace, "frees nothing"));
  EXPECT_LT(pack_bytes(), kBytes - kMiB);
  for (const Blocks& batch : batches) must(alice->request(frees(batch)));
  EXPECT_GT(alice->space(kMiB, true), 0U);
}

TEST_F(Compaction, BelowTheFloorARequestCompactsAndThenIsRefused) {
  start();
  const Blocks dropped = make_blocks(20, 50000);
  const Blocks bulk = make_blocks(20, 50000);
  for (const Blocks& blocks : {dropped, bulk}) {
    for (const TestBlock& block : blocks) must(alice->put({block}));
  }
  must(alice->request(frees(dropped)));
  config.capacity_bytes = pack_bytes();
  restart();
  EXPECT_TRUE(alice->request(frees({bulk[0]})));
  EXPECT_LT(pack_bytes(), config.capacity_bytes - 100000);

  config.capacity_bytes = kMiB;
  restart();
  EXPECT_TRUE(fails_with(alice->request(frees({bulk[1]})), Errc::kNoSpace, "too full"));
  EXPECT_TRUE(alice->has({bulk.begin() + 1, bulk.end()}));
}

INSTANTIATE_TEST_SUITE_P(OfDisk, Full, ::testing::Bool());

TEST_F(SiteTest, ARequestRenewsTheAllowance) {
  start();
  storage::RequestCall call;
  call.set_wanted_bytes(12345);
  const Signed request = alice->sign(alice->next(frees(make_blocks(1, 10))));
  EXPECT_EQ(
      must(alice->call<storage::RequestReply>(storage::REQUEST, call, std::string(request.bytes())))
          .allowance_bytes(),
      12345U);
}

TEST_F(SiteTest, ATinyCapacityIsRefused) {
  config.capacity_bytes = 1000;
  EXPECT_TRUE(fails_with(try_start(), Errc::kInvalid, "at least"));
}

// On the system's disk, since a FaultyDisk would keep it all in memory.
class Unsigned : public SiteTest {
 protected:
  Unsigned() {
    config.pack_bytes = 64 * kMiB;
    start();
    stop();
    server = must(Server::start(system_env(), config));
    alice = open(kAlice, 1);
  }

  // Returns how many STOREs of `count` blocks a stream may leave unsigned.
  size_t stores_until_refused(size_t count, size_t size) {
    std::string bytes(size, 'x');
    Blocks last;
    for (uint64_t accepted = 0, serial = 0;; ++accepted) {
      Blocks blocks;
      for (size_t i = 0; i < count; ++i, ++serial) {
        std::memcpy(bytes.data(), &serial, sizeof serial);
        blocks.emplace_back(bytes);
      }
      if (const Status stored = alice->store(blocks); !stored) {
        EXPECT_TRUE(fails_with(stored, Errc::kLimit, "send a request"));
        must(alice->request(stores(last)));
        EXPECT_TRUE(alice->store(blocks));
        return accepted;
      }
      last = std::move(blocks);
    }
  }
};

TEST_F(Unsigned, BytesAreBounded) {
  EXPECT_EQ(stores_until_refused(1, kMiB), kMaxUnsignedBytes / space_cost(kMiB));
}

TEST_F(Unsigned, BlocksAreBounded) {
  EXPECT_EQ(stores_until_refused(1024, 8), kMaxHeldBlocksPerStream / 1024);
}

}  // namespace
}  // namespace safius::storaged
