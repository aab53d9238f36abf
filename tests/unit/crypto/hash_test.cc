#include "common/crypto/hash.h"

#include <gtest/gtest.h>

#include <numeric>
#include <thread>

#include "common/crypto/backends.h"
#include "tests/support/sample_bytes.h"

namespace safius::testing {
namespace {

std::vector<Digest> digests_one_by_one(std::span<const ByteView> blocks) {
  std::vector<Digest> digests;
  for (const ByteView block : blocks) {
    for (size_t at = 0; at < block.size(); at += kChunkBytes) {
      digests.push_back(
          sha256({block.subspan(at, std::min<size_t>(kChunkBytes, block.size() - at))}));
    }
  }
  return digests;
}

TEST(Sha256, MatchesFips180) {
  EXPECT_EQ(sha256({}).hex(), "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855");
  EXPECT_EQ(sha256({bytes_of("a"), ByteView(), bytes_of("bc")}).hex(),
            "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
  EXPECT_EQ(sha256({bytes_of(std::string(1000000, 'a'))}).hex(),
            "cdc76e5c9914fb9281a1c7e284d73e67f1809a48a497200e046d39ccc7112cd0");
}

TEST(Crc32c, MatchesRfc3720) {
  EXPECT_EQ(crc32c({bytes_of(std::string(32, '\0'))}), 0x8a9136aaU);
  EXPECT_EQ(crc32c({bytes_of(std::string(32, '\xff'))}), 0x62a8ab43U);
  EXPECT_EQ(crc32c({bytes_of("1234"), ByteView(), bytes_of("56789")}), 0xe3069283U);
}

TEST(SipHash, MatchesTheReferenceVectors) {
  SipKey key;
  std::iota(key.bytes.begin(), key.bytes.end(), 0);
  EXPECT_EQ(siphash(key, {}), 0x726fdb47dd0e0e31U);
  EXPECT_EQ(siphash(key, key.view().first(8)), 0x93f5f5799a932462U);
  EXPECT_EQ(siphash(key, key.view().first(15)), 0xa129ca6149be45e5U);
}

TEST(Address, MatchesTheDocumentedExample) {
  const std::string block(5000, 'a');
  EXPECT_EQ(addresses_of(filled_with<SiteId>(1), std::array{bytes_of(block)}).at(0).hex(),
            "69e34ed4c6dbddf690440b0fd9e01892cf62e4a4431d9c686fb7d09b272327c8");
}

TEST(Address, DependsOnSiteAndSize) {
  const std::array chunks = {filled_with<Digest>(9)};
  const Address address = address_of(filled_with<SiteId>(1), 100, chunks);
  EXPECT_NE(address, address_of(filled_with<SiteId>(2), 100, chunks));
  EXPECT_NE(address, address_of(filled_with<SiteId>(1), 101, chunks));
}

TEST(DigestChunks, KeepsTheOrderOfBlocksOfEveryShape) {
  const std::string bytes = noise(kMaxBlockBytes + 16, 1);
  std::vector<ByteView> blocks;
  for (const size_t size : {200, 0, 4096, 4095, 4097, 16384, 1, 131072, 70000, 1 << 20, 8192}) {
    blocks.push_back(bytes_of(bytes).subspan(blocks.size(), size));
    const std::span last(&blocks.back(), 1);
    EXPECT_EQ(digest_chunks(last), digests_one_by_one(last)) << size;
  }
  EXPECT_EQ(digest_chunks(blocks), digests_one_by_one(blocks));

  const std::vector<Address> addresses = addresses_of(SiteId(), blocks);
  ASSERT_EQ(addresses.size(), blocks.size());
  for (size_t i = 0; i < blocks.size(); ++i) {
    EXPECT_EQ(addresses[i], address_of(SiteId(), static_cast<uint32_t>(blocks[i].size()),
                                       digests_one_by_one({&blocks[i], 1})));
  }
}

TEST(DigestChunks, BackEndsAgreeForEveryNumberOfJobs) {
  constexpr size_t kMostJobs = 300;  // more than libipsec-mb's queue holds
  const std::string bytes = noise(kChunkBytes + kMostJobs, 2);
  for (size_t count = 0; count <= kMostJobs; count += count < 40 ? 1 : 65) {
    std::vector<Digest> digests(count);
    std::vector<backends::ChunkJob> jobs;
    for (size_t i = 0; i < count; ++i) jobs.push_back({&bytes_of(bytes)[i], &digests[i]});

    const size_t done = backends::vector_digests(jobs);
    ASSERT_LE(done, count);
    if (count >= 16) {
      EXPECT_EQ(done >= 16, backends::has_vector_backend()) << count;
    }
    const std::vector<Digest> from_vector = std::exchange(digests, std::vector<Digest>(count));
    for (size_t i = 0; i < count; ++i) jobs[i].digest = &digests[i];
    backends::portable_digests(std::span(jobs).first(done));
    EXPECT_EQ(from_vector, digests) << count;
  }
}

TEST(DigestChunks, WorksInThreadsToTheirVeryEnd) {
  const std::string bytes = noise(20 * kChunkBytes, 3);
  const std::array blocks = {bytes_of(bytes)};
  struct AtExit {
    std::function<void()> run;
    ~AtExit() { run(); }
  };
  const auto check = [&] { EXPECT_EQ(digest_chunks(blocks), digests_one_by_one(blocks)); };
  std::vector<std::thread> threads(4);
  for (std::thread& thread : threads) {
    thread = std::thread([&] {
      thread_local const AtExit last{check};  // destroyed after the thread's managers
      for (int i = 0; i < 20; ++i) check();
    });
  }
  for (std::thread& thread : threads) thread.join();
}

}  // namespace
}  // namespace safius::testing
