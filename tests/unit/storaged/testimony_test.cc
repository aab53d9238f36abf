#include "common/crypto/hash.h"
#include "storaged/pack_format.h"
#include "tests/unit/storaged/notary.h"

namespace safius::storaged {
namespace {

namespace fs = std::filesystem;

// Grant 2 stores `block`.
class Testifying : public SealingTest {
 protected:
  Testifying() { must(alice->put({block})); }

  Digest found() { return must(notary.challenge(block.address)).testimony.found; }
  void alter(uint64_t offset) {
    stop();
    flip_byte(packs().back(), offset);
    start();
  }
  uint64_t block_offset() const { return contents_of(packs().back()).find(block.bytes); }

  const TestBlock block = make_blocks(1, 3 * kChunkBytes)[0];
};

TEST_F(Testifying, ItVouchesForTheBytesThatItReads) {
  const std::string head = alice->status().head_grant();
  const Notary::Heard heard = must(notary.challenge(block.address, 0, head));
  const Digest digest = must(Signed::parse(head)).digest();
  EXPECT_EQ(heard.testimony.cited, digest);
  EXPECT_EQ(heard.testimony.head, (Position{2, digest}));
  EXPECT_EQ(heard.testimony.found.bytes, block.address.bytes);
  EXPECT_TRUE(heard.exhibit == block.bytes);

  const uint64_t offset = block_offset();
  alter(offset);
  const Notary::Heard altered = must(notary.challenge(block.address));
  EXPECT_EQ(altered.testimony.found.bytes, TestBlock(altered.exhibit).address.bytes);
  EXPECT_NE(altered.testimony.found.bytes, block.address.bytes);

  stop();
  fs::resize_file(packs().back(), offset + 1);
  start();
  EXPECT_EQ(found(), Digest());
  stop();
  fs::remove(packs().back());
  start();
  EXPECT_EQ(found(), Digest());
  EXPECT_EQ(must(notary.challenge({}, 2)).testimony.found, Digest());
  EXPECT_EQ(must(notary.challenge(Address{{1}})).testimony.found, Digest());
}

TEST_F(Testifying, ItDoesNotAnswerAGrantThatItNeverSigned) {
  const Grant predicted{notary.keys.storaged, 3};
  const std::string forged(Signed::sign(predicted.encode(kSite), lhashd_identity()).bytes());
  EXPECT_TRUE(fails_with(notary.challenge({}, 0, forged), Errc::kDenied));
  EXPECT_TRUE(fails_with(notary.challenge({}, 0, "junk"), Errc::kInvalid));
  EXPECT_TRUE(fails_with(notary.challenge(block.address, 2), Errc::kInvalid));
}

TEST_F(Testifying, AFailureThatMayPassIsNoDenial) {
  fail_action(disk, FaultyDisk::Action::kRead, Errc::kIo, ".pack");
  EXPECT_TRUE(fails_with(notary.challenge(block.address), Errc::kIo));
  EXPECT_TRUE(fails_with(notary.challenge({}, 2), Errc::kIo));
  EXPECT_TRUE(notary.challenge());

  fail_action(disk, FaultyDisk::Action::kWrite, Errc::kNoSpace, "/index");
  must(alice->request(frees(make_blocks(1, 10))));
  fail_action(disk, FaultyDisk::Action::kWrite, Errc::kNoSpace, "/");
  EXPECT_TRUE(fails_with(notary.challenge(block.address), Errc::kNoSpace));
  disk.set_hook({});
  EXPECT_EQ(must(notary.challenge()).testimony.head.sequence, 3U);
  EXPECT_EQ(found().bytes, block.address.bytes);
}

TEST_F(Testifying, APackWhoseRemovalDidNotSyncHidesNothing) {
  restart();
  fail_action(disk, FaultyDisk::Action::kSyncDirectory, Errc::kIo, "/packs");
  EXPECT_TRUE(fails_with(alice->put(make_blocks(1, 100)), Errc::kIo));
  // An index that cannot be written is recovered from the packs afterwards.
  fail_action(disk, FaultyDisk::Action::kWrite, Errc::kNoSpace, "/index");
  must(alice->request(frees(make_blocks(1, 10))));
  disk.set_hook({});
  must(alice->request(frees({block})));
  EXPECT_EQ(found(), Digest());
}

TEST_F(Testifying, OnlyLinksBetweenTheSealAndTheHeadAreOwed) {
  must(notary.prune());
  must(notary.order({}));
  must(notary.fetch());
  const std::string_view order = notary.links.at(3).subject.bytes();
  const Notary::Heard heard = must(notary.challenge({}, 3));
  EXPECT_EQ(heard.exhibit, order);
  EXPECT_EQ(heard.testimony.found, sha256({bytes_of(order)}));
  EXPECT_EQ(heard.reply.last_order(), order);
  EXPECT_EQ(heard.reply.seal(), notary.sealed->countersigned());
  EXPECT_TRUE(fails_with(notary.challenge({}, 2), Errc::kStale));
  EXPECT_TRUE(fails_with(notary.challenge({}, 4), Errc::kInvalid));
  ledger::LinksCall call;
  call.set_first(2);
  ledger::LinksReply reply;
  EXPECT_TRUE(fails_with(notary.call(ledger::LINKS, call, reply), Errc::kStale));

  must(notary.prune());
  EXPECT_EQ(must(notary.challenge()).reply.last_order(), "");
}

TEST_F(Testifying, ADenialIsTrueAtItsHeadWhileTheBlockComesAndGoes) {
  auto writer = std::async(std::launch::async, [&] {
    for (int i = 0; i < 100; ++i) {
      must(alice->request(frees({block})));
      must(alice->store(make_blocks(1, 30000)));
      must(alice->put({block}));
      must(alice->open(kAlice, Nonce{{1}}));
      must(alice->compact());
    }
  });
  do {
    const Testimony said = must(notary.challenge(block.address)).testimony;
    EXPECT_EQ(said.found, said.head.sequence % 2 == 0 ? Digest{block.address.bytes} : Digest());
  } while (writer.wait_for(std::chrono::seconds(0)) == std::future_status::timeout);
  writer.get();
}

TEST_F(Testifying, DamagedDigestsOfASoundBlockHarmNothing) {
  storage::LoadCall call;
  call.set_addresses(block.address.str());
  call.set_first_chunk(1);
  call.set_chunk_count(1);
  const auto load = [&] {
    return std::string(chars_of(must(alice->start(storage::LOAD, call).get()).payload.view()));
  };
  const std::string before = load();
  alter(block_offset() - 40);
  EXPECT_TRUE(load() == before);
  EXPECT_EQ(found().bytes, block.address.bytes);
}

}  // namespace
}  // namespace safius::storaged
