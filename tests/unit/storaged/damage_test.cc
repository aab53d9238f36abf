#include "storaged/index_rows.h"
#include "storaged/pack_format.h"
#include "tests/unit/storaged/site.h"

namespace safius::storaged {
namespace {

namespace fs = std::filesystem;

// A stopped store of several packs, some of which compaction wrote.
class Damage : public SiteTest {
 protected:
  Damage() {
    start();
    for (int round = 0; round < 6; ++round) {
      const Blocks kept = make_blocks(4, 6000);
      const Blocks dropped = make_blocks(2, 6000);
      must(alice->store(dropped));
      must(alice->put(kept));
      must(alice->request(stores(dropped)));
      must(alice->request(frees(dropped)));
      live.insert(live.end(), kept.begin(), kept.end());
      freed.insert(freed.end(), dropped.begin(), dropped.end());
      if (round == 1 || round == 3) must(alice->compact());
    }
    must(alice->store(never_signed));
    before = alice->status();
    stop();
    fs::copy(config.data_dir, directory / "backup", fs::copy_options::recursive);
  }

  void restore(const std::string& part = "") {
    fs::remove_all(config.data_dir + part);
    fs::copy(directory / "backup" + part, config.data_dir + part, fs::copy_options::recursive);
  }

  // The live blocks whose records, or just whose bytes, are still whole in some pack.
  Blocks intact_blocks(bool whole_record) const {
    std::string all;
    for (const fs::path& pack : packs()) all += contents_of(pack);
    Blocks intact;
    for (const TestBlock& block : live) {
      const size_t at = all.find(block.bytes);
      if (at == std::string::npos) continue;
      const size_t head = block_record_bytes(6000) - 6000;
      if (!whole_record || original.find(all.substr(at - head, head)) != std::string::npos) {
        intact.push_back(block);
      }
    }
    return intact;
  }

  // Harms a fresh copy of the store, with and without its index.
  void expect_contained(const std::function<void()>& harm) {
    for (const bool with_index : {true, false}) {
      SCOPED_TRACE(with_index ? "with the index" : "without the index");
      original.clear();
      for (const fs::path& pack : packs()) original += contents_of(pack);
      harm();
      const Blocks whole_records = intact_blocks(true);
      const Blocks intact = with_index ? intact_blocks(false) : whole_records;
      if (!with_index) delete_index();
      start();
      size_t altered = 0;
      alice->load(live, &altered);
      EXPECT_LE(altered, 1U);
      EXPECT_TRUE(alice->has(intact));
      if (with_index) {
        EXPECT_EQ(alice->status().head_grant(), before.head_grant());
        EXPECT_EQ(alice->count(freed, storage::LoadReply::UNKNOWN_BLOCK), freed.size());
      }
      const Blocks later = make_blocks(1, 100);
      must(alice->put(later));
      must(alice->compact());
      stop();
      delete_index();
      start();
      EXPECT_TRUE(alice->has(later));
      EXPECT_TRUE(alice->has(whole_records));
      stop();
      restore();
    }
  }

  void expect_as_before() {
    const storage::StatusReply now = alice->status();
    EXPECT_EQ(now.head_grant(), before.head_grant());
    EXPECT_EQ(now.block_bytes(), before.block_bytes());
    EXPECT_EQ(now.references(), before.references());
    EXPECT_TRUE(alice->has(live));
    EXPECT_TRUE(alice->lacks(freed));
  }

  Blocks live;
  Blocks freed;
  const Blocks never_signed = make_blocks(1, 6000);
  storage::StatusReply before;
  std::string original;
};

TEST_F(Damage, AMissingIndexIsRebuiltExactly) {
  delete_index();
  start();
  expect_as_before();
  EXPECT_TRUE(alice->lacks(never_signed));
  EXPECT_EQ(alice->stream.first_count, 48U);
}

TEST_F(Damage, AnyDamagedFileOfTheIndexIsMadeGood) {
  start();  // turns the index's log into a table
  stop();
  fs::remove_all(directory / "backup");
  fs::copy(config.data_dir, directory / "backup", fs::copy_options::recursive);
  for (const auto& entry : fs::directory_iterator(directory / "backup/index")) {
    const fs::path file = fs::path(config.data_dir) / "index" / entry.path().filename();
    for (const uint64_t quarter : {0, 1, 2, 3, 4}) {
      SCOPED_TRACE(file.string() + " " + std::to_string(quarter));
      if (quarter == 4) {
        fs::remove(file);
      } else if (entry.file_size() > 0) {
        flip_byte(file, entry.file_size() * quarter / 4);
      }
      start();
      expect_as_before();
      stop();
      restore();
    }
  }
}

TEST_F(Damage, AnIndexFromBeforeACompactionIsRebuilt) {
  start();
  EXPECT_GT(must(alice->compact()).returned_bytes(), 0U);
  stop();
  restore("/index");
  start();
  expect_as_before();
}

TEST_F(Damage, ADeletedPackCostsOnlyItsBlocks) {
  ASSERT_GE(packs().size(), 3U);
  for (const fs::path& pack : packs()) {
    SCOPED_TRACE(pack);
    expect_contained([&] { fs::remove(pack); });
  }
}

TEST_F(Damage, ATruncatedPackCostsOnlyItsTail) {
  for (const fs::path& pack : packs()) {
    for (const uint64_t size : {uint64_t{0}, fs::file_size(pack) / 2, fs::file_size(pack) - 200}) {
      SCOPED_TRACE(pack.string() + " " + std::to_string(size));
      expect_contained([&] { fs::resize_file(pack, size); });
    }
  }
}

TEST_F(Damage, AFlippedByteCostsAtMostItsRecord) {
  for (const fs::path& pack : packs()) {
    const std::string bytes = contents_of(pack);
    std::vector<size_t> offsets{3};
    // In turn the kind, the size, the name and the body of each record.
    for (size_t at = bytes.find(kRecordMagic); at != std::string::npos;
         at = bytes.find(kRecordMagic, at + 1)) {
      offsets.push_back(at + std::array{4, 7, 20, 56, 70}[offsets.size() % 5]);
    }
    offsets.push_back(bytes.size() / 2);
    for (const size_t offset : offsets) {
      SCOPED_TRACE(pack.string() + " " + std::to_string(offset));
      expect_contained([&] { flip_byte(pack, offset); });
    }
  }
}

TEST_F(Damage, BlocksOfAMissingPackAreLostAndStoringThemAgainHeals) {
  for (const fs::path& pack : packs()) fs::remove(pack);
  start();
  EXPECT_EQ(alice->count(live, storage::LoadReply::LOST), live.size());
  EXPECT_EQ(must(alice->put(live)).sequence, grant_of(before.head_grant()).sequence + 1);
  EXPECT_TRUE(alice->has(live));
}

TEST_F(Damage, AnUnreadablePackIsLostButNotCompactedAway) {
  start();
  fail_action(disk, FaultyDisk::Action::kRead, Errc::kIo, ".pack");
  EXPECT_EQ(alice->count(live, storage::LoadReply::LOST), live.size());
  EXPECT_TRUE(fails_with(alice->compact(), Errc::kIo));
  disk.set_hook({});
  expect_as_before();
}

TEST_F(Damage, FreeingSalvagedBlocksReturnsTheirSpace) {
  fs::remove(packs().front());
  delete_index();
  start();
  for (const Blocks& blocks : {live, freed, never_signed}) must(alice->request(frees(blocks)));
  must(alice->compact());
  EXPECT_TRUE(alice->lacks(live));
  EXPECT_LT(pack_bytes(), 20000U);
}

TEST_F(Damage, ABlockCannotPoseAsRecords) {
  // Real records, by this server's own key, of a block that this store never had.
  const Blocks foreign = make_blocks(1, 500);
  Site other;
  other.start();
  must(other.alice->put(foreign));
  other.stop();

  const Blocks carrier{TestBlock(contents_of(other.packs().front()))};
  start();
  const Grant grant = must(alice->put(carrier));
  crash(1);
  flip_byte(packs().back(), contents_of(packs().back()).find(carrier[0].address.str()));
  delete_index();
  start();
  EXPECT_EQ(alice->head(), grant.sequence);
  EXPECT_TRUE(alice->lacks(foreign));
  EXPECT_TRUE(alice->has(live));
}

TEST_F(Damage, TheWrongKeyOrSiteOrASecondServerIsRefused) {
  const Config right = config;
  config.identity = identity_of(kBob);
  EXPECT_TRUE(fails_with(try_start(), Errc::kDenied, "key-file"));
  config = right;
  config.site = SiteId{{9}};
  EXPECT_TRUE(fails_with(try_start(), Errc::kDenied, "not from this store"));
  config = right;
  config.lhashd_key = identity_of(kBob).public_key();
  EXPECT_TRUE(fails_with(try_start(), Errc::kDenied, "lhashd-key"));
  config = right;
  start();
  EXPECT_TRUE(fails_with(Server::start(system_env(), config), Errc::kBusy, "another storaged"));
  expect_as_before();
}

TEST(RecordRow, CannotAskForMoreMemoryThanARecordHas) {
  RecordRow row{{1, kLabelBytes}, {RecordKind::kLink, kMaxStoragePayloadBytes}};
  EXPECT_TRUE(RecordRow::decode(row.encode()));
  ++row.header.size;
  EXPECT_TRUE(fails_with(RecordRow::decode(row.encode()), Errc::kCorrupt));
}

}  // namespace
}  // namespace safius::storaged
