#include <atomic>
#include <map>
#include <thread>

#include "nbd_volmgr/rollback.h"
#include "nbd_volmgr/tree/node.h"
#include "nbd_volmgr/tree/read_ahead.h"
#include "tests/unit/volmgr/volmgr_test.h"

namespace safius::testing {
namespace {

// A sparse file: a few windows far apart, which between them need every level of the tree.
class Model {
 public:
  static constexpr size_t kWindow = 3 * kMiB;

  explicit Model(std::initializer_list<uint64_t> starts) {
    for (const uint64_t start : starts) windows[start].resize(kWindow);
  }
  void write(uint64_t start, size_t at, std::string_view data) {
    windows[start].replace(at, data.size(), data);
    size = std::max(size, start + at + data.size());
  }
  void zero(uint64_t begin, uint64_t end) {
    for (auto& [start, bytes] : windows) {
      const uint64_t from = std::max(begin, start);
      const uint64_t to = std::min(end, start + kWindow);
      if (from < to) std::memset(&bytes[from - start], 0, to - from);
    }
  }
  std::string read(uint64_t start, size_t at, size_t length) {
    return windows[start].substr(at, std::min(length, size - std::min(size, start + at)));
  }

  std::map<uint64_t, std::string> windows;
  uint64_t size = 0;
};

void expect_holes_are_zero(VolumeManager& manager, InodeNumber inode, Model& model) {
  const Pin pin = must(manager.pin(inode, LockMode::kShared));
  ASSERT_EQ(pin->size(), model.size);
  Model punched = model;
  uint64_t next = 0;
  for (const Extent& extent : must(pin->extents(0, UINT64_MAX, SIZE_MAX))) {
    ASSERT_EQ(extent.offset, next);
    next += extent.length;
    if (extent.is_hole) punched.zero(extent.offset, next);
  }
  EXPECT_EQ(next, model.size);
  EXPECT_TRUE(punched.windows == model.windows);
}

class RandomChanges : public ::testing::TestWithParam<std::tuple<uint32_t, Codec>> {};

// By turns it does not compress, compresses by half, ends in zeros, and is all one byte.
std::string mixed_pattern(size_t size, uint64_t seed) {
  std::string bytes = pattern(size, seed);
  for (size_t at = 0; at < size; ++at) {
    if (seed % 4 == 1) bytes[at] &= 0xf;
    if (seed % 4 == 2 && at > size / 3) bytes[at] = 0;
    if (seed % 4 == 3) bytes[at] = 'z';
  }
  return bytes;
}

TEST_P(RandomChanges, MatchAModelAndLeakNothing) {
  const TestSite site;
  Profile profile = site.profile();
  profile.settings.cache_bytes = 16 * kMiB;
  auto manager = must(VolumeManager::start(system_env(), profile, "test"));
  const auto [record_bytes, codec] = GetParam();
  const InodeNumber inode =
      must(manager->create_filegroup("share", FilegroupKind::kShare, record_bytes, 0, {}, codec))
          .top;
  Model model({0, 64 * kMiB - kMiB, 8 * kGiB - kMiB, kMaxFileBytes - Model::kWindow});
  std::mt19937_64 random(record_bytes);

  for (int step = 0; step < 600; ++step) {
    SCOPED_TRACE(step);
    const auto pick = [&] {
      return std::next(model.windows.begin(), random() % 2 * (random() % 4))->first;
    };
    const uint64_t start = pick();
    const size_t grain = random() % 2 == 0 ? 1 : kChunkBytes;
    const size_t length = (random() % (kMiB >> random() % 10)) / grain * grain + grain;
    const size_t at = random() % ((Model::kWindow - length) >> random() % 2 * 9) / grain * grain;
    const uint64_t choice = random() % 100;
    if (choice < 40) {
      const std::string data = mixed_pattern(std::min<size_t>(length, kMaxWriteBytes), random());
      must(write_to(*manager, inode, start + at, data));
      model.write(start, at, data);
    } else if (choice < 50) {
      const uint64_t end = std::max(start, random() % 4 == 0 ? pick() : 0) + at + length;
      must(manager->punch(must(manager->pin(inode, LockMode::kExclusive)), start + at,
                          end - start - at));
      model.zero(start + at, end);
    } else if (choice < 55) {
      must(manager->resize(must(manager->pin(inode, LockMode::kExclusive)), start + at));
      model.size = start + at;
      model.zero(model.size, UINT64_MAX);
    } else if (choice < 63) {
      must(manager->flush());
    } else if (choice < 65) {
      must(manager->close());
      manager = must(VolumeManager::start(system_env(), profile, "test"));
    } else if (choice < 68) {
      expect_holes_are_zero(*manager, inode, model);
    } else {
      ASSERT_TRUE(must(read_from(*manager, inode, start + at, length)) ==
                  model.read(start, at, length));
    }
  }
  for (const auto& [start, bytes] : model.windows) {
    EXPECT_TRUE(must(read_from(*manager, inode, start, Model::kWindow)) ==
                model.read(start, 0, Model::kWindow));
  }
  expect_no_leak(site, *manager, {inode});
  EXPECT_EQ(must(manager->pin(inode, LockMode::kShared))->allocated_bytes(), 0U);
}

INSTANTIATE_TEST_SUITE_P(RecordSizes, RandomChanges,
                         ::testing::Combine(::testing::Values(4096, 16384, 131072, 1048576),
                                            ::testing::Values(Codec::kNone, Codec::kZstd)));

TEST(Content, ASmallFileIsOneBlock) {
  const TestSite site;
  const Client client(site);
  const InodeNumber inode = make_share(*client, "share", kFileRecordBytes).top;
  must(write_to(*client, inode, 0, pattern(8000, 1)));
  must(client->settle());
  EXPECT_EQ(site.store_status().blocks(), 1U);
  must(write_to(*client, inode, 8000, pattern(8000, 2)));
  must(client->settle());
  EXPECT_EQ(site.store_status().blocks(), 2U);
}

TEST(Content, TinyRecordsNeverShareAnAddress) {
  const TestSite site;
  const Client client(site);
  const InodeNumber inode = make_share(*client).top;
  for (uint64_t record = 0; record < 100; ++record) {
    must(write_to(*client, inode, record * kChunkBytes, "x"));
  }
  must(client->settle());
  EXPECT_EQ(site.store_status().blocks(), 101U);
  must(client->resize(must(client->pin(inode, LockMode::kExclusive)), 2));
  must(client->close());
  EXPECT_EQ(must(read_from(*Client(site), inode)), std::string("x\0", 2));
}

TEST(Content, AFlushCoversItsOwnWriteWhateverOtherThreadsDo) {
  const TestSite site;
  const Client client(site);
  must(create_volume(*client, "disk", kGiB, kChunkBytes));
  const auto volume = must(Volume::open(*client, "disk", true));
  const InodeNumber inode = must(find_volume(*client, "disk")).top;
  std::atomic<uint64_t> flushed = 0;
  const auto write_and_flush = [&](uint64_t first) {
    for (uint64_t record = first; record < first + 100; ++record) {
      must(volume->write(record * kChunkBytes, bytes_of(pattern(kChunkBytes, record))));
      must(volume->flush());
      const uint64_t due = flushed += kChunkBytes;
      EXPECT_GE(must(client->peek(inode))->allocated_bytes(), due);
    }
  };
  std::thread other(write_and_flush, 1000);
  write_and_flush(0);
  other.join();
}

TEST(Content, NothingPassesOnePebibyte) {
  const TestSite site;
  const Client client(site);
  const InodeNumber inode = make_share(*client).top;
  must(write_to(*client, inode, kMaxFileBytes - 1, "x"));
  EXPECT_TRUE(fails_with(write_to(*client, inode, kMaxFileBytes - 1, "xy"), Errc::kFileTooBig));
  EXPECT_TRUE(fails_with(write_to(*client, inode, UINT64_MAX, "xy"), Errc::kFileTooBig));
  const Pin pin = must(client->pin(inode, LockMode::kExclusive));
  EXPECT_TRUE(fails_with(client->resize(pin, kMaxFileBytes + 1), Errc::kFileTooBig));
}

TEST(Content, AWideTreeIsFreedInSteps) {
  const TestSite site;
  const Client client(site);
  const InodeNumber inode = make_share(*client).top;
  for (uint64_t leaf = 0; leaf < 300; ++leaf) must(write_to(*client, inode, leaf * kMiB, "x"));
  must(client->flush());
  std::vector<uint64_t> sizes;
  {
    const Pin pin = must(client->pin(inode, LockMode::kExclusive));
    must(client->resize(pin, 1, [&](Update&) { sizes.push_back(pin->size()); }));
  }
  EXPECT_GT(sizes.size(), 2U);
  EXPECT_TRUE(std::is_sorted(sizes.rbegin(), sizes.rend()));
  EXPECT_EQ(must(read_from(*client, inode)), "x");
  expect_no_leak(site, *client, {inode});
}

TEST(Content, ThreadsShareTheBlocksOfAVolume) {
  const TestSite site;
  const auto manager = site.start_fileserver();
  constexpr size_t kThreads = 4;
  constexpr size_t kPart = 5000;
  constexpr size_t kParts = 400;
  must(create_volume(*manager, "disk", kPart * kParts));
  auto volume = must(Volume::open(*manager, "disk", true));
  std::vector<std::thread> threads;
  threads.reserve(kThreads);
  for (size_t thread = 0; thread < kThreads; ++thread) {
    threads.emplace_back([&, thread] {
      for (size_t round = 0; round < 3 * kParts; round += kThreads) {
        const uint64_t offset = (round + thread) % kParts * kPart;
        const std::string data = pattern(kPart, round + thread);
        std::string back(kPart, 'x');
        must(volume->zero(offset, kPart));
        must(volume->write(offset, bytes_of(data)));
        if (round % 40 == 0) must(manager->settle());
        must(volume->read(offset, mutable_bytes_of(back)));
        EXPECT_TRUE(back == data);
      }
    });
  }
  for (std::thread& thread : threads) thread.join();
  for (size_t part = 0; part < kParts; ++part) {
    std::string back(kPart, 'x');
    must(volume->read(part * kPart, mutable_bytes_of(back)));
    EXPECT_TRUE(back == pattern(kPart, 2 * kParts + part));
  }
  must(volume->destroy());
  EXPECT_EQ(site.store_status().blocks(), 0U);
}

TEST(Content, SynchronousSigningGrantsEachBlockBeforeTheWriteReturns) {
  const TestSite site;
  Profile profile = site.profile();
  profile.settings.commit_interval = 1h;
  profile.settings.synchronous_signing = true;
  const auto manager = must(VolumeManager::start(system_env(), profile, "test"));
  const InodeNumber inode = make_share(*manager, "share", kFileRecordBytes).top;
  const auto sequence = [&] {
    return must(KnownGrant::parse(profile.credentials.site, profile.storaged.key,
                                  site.store_status().head_grant()))
        .sequence;
  };
  const uint64_t before = sequence();
  must(write_to(*manager, inode, 0, pattern(kMiB, 1)));
  EXPECT_EQ(sequence() - before, kMiB / kFileRecordBytes);
}

Status parse_node(const std::string& bytes, const NodePlace& place) {
  StoredNode node;
  std::copy(bytes.begin(), bytes.end(), node.receive(bytes.size()).begin());
  return node.parse(place, kChunkBytes);
}

TEST(StoredNode, RefusesWhatAnotherWriterCouldAbuse) {
  const NodePlace place{0, 128};
  Node node;
  node.slot(70).pointer.size = kChunkBytes;
  const std::string good = node.encode(place);
  must(parse_node(good, place));
  EXPECT_TRUE(fails_with(parse_node(good, {0, 256}), Errc::kCorrupt, "place"));
  EXPECT_TRUE(fails_with(parse_node(good, {1, 128}), Errc::kCorrupt, "place"));
  EXPECT_TRUE(fails_with(parse_node(good + "x", place), Errc::kCorrupt, "length"));
  for (size_t size = 0; size < good.size(); ++size) {
    EXPECT_TRUE(fails_with(parse_node(good.substr(0, size), place), Errc::kCorrupt));
  }
  node.slot(70).pointer.codec = Codec::kZstd;
  must(parse_node(node.encode(place), place));
  EXPECT_TRUE(fails_with(parse_node(node.encode({1, 0}), {1, 0}), Errc::kCorrupt, "codec 1"));
  node.slot(70).pointer.codec = Codec{7};
  EXPECT_TRUE(fails_with(parse_node(node.encode(place), place), Errc::kCorrupt, "codec 7"));
  node.slot(70).pointer = {.size = kChunkBytes + 1};
  EXPECT_TRUE(fails_with(parse_node(node.encode(place), place), Errc::kCorrupt, "4097 bytes"));
}

TEST(ReadAhead, FollowsInterleavedStreamsAndIgnoresRandomReads) {
  ReadAhead read_ahead;
  std::map<uint64_t, uint64_t> loaded_to;
  for (uint64_t at = 0; at < 64 * kMiB; at += 256 * kKiB) {
    for (const uint64_t start : {0 * kGiB, kGiB, 2 * kGiB}) {
      const ReadAhead::Advice advice = read_ahead.note_read(start + at, 256 * kKiB, 4 * kMiB);
      if (at > kMiB) {
        EXPECT_GT(loaded_to[start], start + at);
      }
      EXPECT_LE(advice.end, start + at + 5 * kMiB);
      loaded_to[start] = std::max(loaded_to[start], advice.end);
    }
  }
  for (uint64_t i = 1; i < 1000; ++i) {
    EXPECT_EQ(read_ahead.note_read(4 * kGiB + i * 7919 % 1009 * kMiB, 4096, 4 * kMiB).end, 0U);
  }
}

}  // namespace
}  // namespace safius::testing
