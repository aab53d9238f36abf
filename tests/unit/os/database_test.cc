#include "common/os/database.h"

#include "tests/support/results.h"
#include "tests/support/temp_dir.h"
#include "tests/unit/os/volatile_disk.h"

namespace safius::testing {
namespace {

using Keys = std::vector<std::string>;

constexpr Database::Tuning kSmall{.cache_bytes = 0, .write_buffer_bytes = 64 << 10};

Status put(Database& db, std::string_view key, std::string_view value, Durability durability) {
  WriteBatch batch;
  batch.put(key, value);
  return db.write(batch, durability);
}

Result<Keys> keys_of(Database& db, std::string_view prefix = "", std::string_view from = "") {
  Keys keys;
  TRY(db.scan(prefix, from, [&](std::string_view key, std::string_view) {
    keys.emplace_back(key);
    return true;
  }));
  return keys;
}

std::string key_of(size_t number) { return fmt::format("{:06}", number); }

class DatabaseTest : public ::testing::Test {
 protected:
  Result<std::unique_ptr<Database>> open(bool create = true) {
    return Database::open(disk, path, create, {});
  }

  // Leaves 100 synced records in the log, all in its last block.
  void fill() {
    const auto db = must(open());
    for (size_t i = 0; i < 100; ++i) must(put(*db, key_of(i), "some value", Durability::kLazy));
  }

  // The database's one file with this in its name.
  std::string file(std::string_view part) {
    for (const std::string& name : must(disk.list(path))) {
      if (name.find(part) != std::string::npos) return path + "/" + name;
    }
    throw std::runtime_error("no such file");
  }

  std::string contents(const std::string& name) { return must(read_file(disk, name, 1 << 20)); }

  void overwrite(const std::string& name, uint64_t offset, std::string_view bytes) {
    must(must(disk.open(name, OpenMode::kWrite))->write_at(offset, std::array{bytes_of(bytes)}));
  }

  TempDir dir;
  const std::string path = dir / "db";
  Disk& disk = system_disk();
};

TEST_F(DatabaseTest, KeepsAndScansKeys) {
  WriteBatch batch;
  for (const char* key : {"a", "b1", "b2", "b3", "b4", "c"}) batch.put(key, "value");
  batch.erase("b3");
  must(must(open())->write(batch, Durability::kLazy));

  const auto db = must(open(false));
  db->compact();
  EXPECT_EQ(must(db->get("a")), "value");
  EXPECT_EQ(must(db->get("b3")), std::nullopt);
  EXPECT_EQ(must(keys_of(*db, "b")), (Keys{"b1", "b2", "b4"}));
  EXPECT_EQ(must(keys_of(*db, "b", "a")), (Keys{"b1", "b2", "b4"}));
  EXPECT_EQ(must(keys_of(*db, "b", "b2")), (Keys{"b2", "b4"}));
  EXPECT_EQ(must(keys_of(*db, "b", "c")), Keys{});
  int visits = 0;
  must(db->scan("", "", [&](std::string_view, std::string_view) { return ++visits < 2; }));
  EXPECT_EQ(visits, 2);
}

TEST_F(DatabaseTest, SaysWhenItIsMissingOrInUse) {
  EXPECT_TRUE(fails_with(open(false), Errc::kNotFound, path));
  EXPECT_FALSE(disk.exists(path));
  const auto db = must(open());
  EXPECT_TRUE(fails_with(open(), Errc::kBusy));
}

TEST_F(DatabaseTest, OpensAfterATornWrite) {
  fill();
  // A whole record with a bad checksum, which LevelDB alone would not open.
  for (const char* part : {".log", "MANIFEST-"}) {
    overwrite(file(part), contents(file(part)).size(), std::string_view("crc!\4\0\1torn", 11));
  }
  EXPECT_EQ(must(keys_of(*must(open()))).size(), 100U);
}

TEST_F(DatabaseTest, ReportsDamageToSyncedRecords) {
  fill();
  for (const char* part : {".log", "MANIFEST-"}) {
    const std::string name = file(part);
    const std::string good = contents(name);
    std::string long_record = good;
    long_record[5] = '\x7f';
    std::string flipped = good;
    flipped.back() ^= 1;
    // In a write-ahead log, LevelDB alone would notice only the flipped bit.
    for (const std::string& bad : {flipped, long_record, std::string(good.size(), '\0'),
                                   good.substr(0, good.size() / 2), std::string()}) {
      must(replace_file(disk, name, bad));
      EXPECT_TRUE(fails_with(open(), Errc::kCorrupt, name));
    }
    must(replace_file(disk, name, good));
  }
  EXPECT_EQ(must(keys_of(*must(open()))).size(), 100U);
}

TEST_F(DatabaseTest, ReportsEachMissingFile) {
  fill();
  fill();
  for (const char* part : {".log", ".ldb", "MANIFEST-", "CURRENT"}) {
    const std::string name = file(part);
    must(disk.rename(name, dir / "aside"));
    EXPECT_TRUE(fails_with(open(true), Errc::kCorrupt, "missing")) << part;
    EXPECT_TRUE(fails_with(open(false), Errc::kCorrupt, "missing")) << part;
    must(disk.rename(dir / "aside", name));
  }
  EXPECT_EQ(must(keys_of(*must(open()))).size(), 100U);
}

TEST_F(DatabaseTest, ALostTableIsNotAMissingKey) {
  fill();
  must(open());
  const auto db = must(open());
  must(disk.remove(file(".ldb")));
  EXPECT_TRUE(fails_with(db->get(key_of(1)), Errc::kCorrupt));
}

TEST_F(DatabaseTest, ADamagedTableNeverUncoversOldValues) {
  must(put(*must(open()), "key", "old", Durability::kSynced));
  must(put(*must(open()), "key", "new", Durability::kSynced));
  must(open());
  for (const std::string& name : must(disk.list(path))) {
    const size_t offset = contents(path + "/" + name).find("new");
    if (offset != std::string::npos) overwrite(path + "/" + name, offset, "N");
  }
  const auto db = must(open());
  EXPECT_TRUE(fails_with(db->get("key"), Errc::kCorrupt));
  const Status scanned = db->scan("", "", [](std::string_view, std::string_view value) {
    ADD_FAILURE() << "saw " << value;
    return true;
  });
  EXPECT_TRUE(fails_with(scanned, Errc::kCorrupt));
}

TEST(DatabaseFaults, OneFailedWriteStopsTheRestUntilReopened) {
  VolatileDisk disk;
  auto db = must(Database::open(disk, "db", true, kSmall));
  must(put(*db, "a", "", Durability::kSynced));
  disk.allow_changes(0);
  EXPECT_TRUE(fails_with(put(*db, "b", "", Durability::kLazy), Errc::kNoSpace));
  disk.allow_changes();
  EXPECT_TRUE(fails_with(put(*db, "c", "", Durability::kSynced), Errc::kNoSpace));
  EXPECT_EQ(must(db->get("a")), "");
  db.reset();
  db = must(Database::open(disk, "db", false, kSmall));
  must(put(*db, "d", "", Durability::kSynced));
  EXPECT_EQ(must(keys_of(*db)), (Keys{"a", "d"}));
}

// Appends numbered keys until the disk fails or there are enough for several logs. Gives how many
// keys must survive, or `durable` if it synced none.
size_t append_keys(Disk& disk, size_t durable) {
  const auto db = Database::open(disk, "db", true, kSmall);
  if (!db) return durable;
  const size_t first = must(keys_of(**db)).size();
  for (size_t i = first; i < first + 60; ++i) {
    const bool sync = i % 7 == 6;
    const std::string value(i * 997 % 9000, 'v');
    if (!put(**db, key_of(i), value, sync ? Durability::kSynced : Durability::kLazy)) break;
    if (sync) durable = i + 1;
  }
  return durable;
}

TEST(DatabaseFaults, PowerLossAtAnyChangeKeepsAPrefixWithEverySyncedWrite) {
  for (int trial = 0; trial < 600; ++trial) {
    SCOPED_TRACE(trial);
    std::mt19937 chance(trial);
    VolatileDisk disk;
    size_t durable = 0;
    // The later cuts mostly fall in recovery. Without a power loss, a cut is a killed process.
    for (const int changes : {trial / 3, static_cast<int>(chance() % 25), trial % 60}) {
      disk.allow_changes(changes);
      durable = append_keys(disk, durable);
      if (chance() % 3 != 0) disk.lose_power(chance);
    }
    disk.lose_power(chance);
    disk.allow_changes();
    const Keys keys = must(keys_of(*must(Database::open(disk, "db", true, kSmall))));
    ASSERT_GE(keys.size(), durable);
    ASSERT_TRUE(keys.empty() || keys.back() == key_of(keys.size() - 1));
  }
}

}  // namespace
}  // namespace safius::testing
