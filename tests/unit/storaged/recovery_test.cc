#include <atomic>
#include <cerrno>

#include "storaged/store.h"
#include "storaged/transaction.h"
#include "tests/unit/storaged/site.h"

namespace safius::storaged {
namespace {

namespace fs = std::filesystem;

// Fails to open one file, or to read a range of it. Set it up while no server runs.
class BadSectorDisk final : public Disk {
 public:
  explicit BadSectorDisk(Disk& inner) : inner_(inner) {}

  void spoil(std::string path, uint64_t first, uint64_t end, int64_t reads = INT64_MAX) {
    path_ = std::move(path);
    first_ = first;
    end_ = end;
    bad_reads_ = reads;
  }
  void refuse_to_open(std::string path) {
    path_ = std::move(path);
    opens_ = false;
  }

  Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) override {
    if (path == path_ && !opens_) return fail_errno(EMFILE, path);
    ASSIGN(auto file, inner_.open(path, mode));
    if (path != path_) return file;
    return std::make_unique<BadFile>(*this, std::move(file));
  }
  Result<std::vector<std::string>> list(const std::string& path) override {
    return inner_.list(path);
  }
  bool exists(const std::string& path) override { return inner_.exists(path); }
  Status remove(const std::string& path) override { return inner_.remove(path); }
  Status rename(const std::string& from, const std::string& to) override {
    return inner_.rename(from, to);
  }
  Status make_directories(const std::string& path) override {
    return inner_.make_directories(path);
  }
  Status sync_directory(const std::string& path) override { return inner_.sync_directory(path); }
  Result<DiskSpace> space(const std::string& path) override { return inner_.space(path); }

 private:
  class BadFile final : public File {
   public:
    BadFile(BadSectorDisk& disk, std::unique_ptr<File> file)
        : disk_(disk), file_(std::move(file)) {}

    Result<size_t> read_at(uint64_t offset, MutableBytes out) override {
      if (offset < disk_.end_ && offset + out.size() > disk_.first_ && disk_.bad_reads_-- > 0) {
        return fail_errno(EIO, disk_.path_);
      }
      return file_->read_at(offset, out);
    }
    Status write_at(uint64_t offset, std::span<const ByteView> pieces) override {
      return file_->write_at(offset, pieces);
    }
    Status sync() override { return file_->sync(); }
    Result<uint64_t> size() override { return file_->size(); }
    Status truncate(uint64_t bytes) override { return file_->truncate(bytes); }
    Status allocate(uint64_t offset, uint64_t length) override {
      return file_->allocate(offset, length);
    }
    void start_writeback(uint64_t /*offset*/, uint64_t /*length*/) override {}
    void drop_cache() override {}
    Status try_lock() override { return file_->try_lock(); }

   private:
    BadSectorDisk& disk_;
    const std::unique_ptr<File> file_;
  };

  Disk& inner_;
  std::string path_;
  uint64_t first_ = 0;
  uint64_t end_ = 0;
  std::atomic<int64_t> bad_reads_ = 0;
  bool opens_ = true;
};

// A stopped store whose first pack has the rules, and whose second has `kept` and link 2.
class Recovering : public SiteTest {
 protected:
  Recovering() {
    start();
    restart();
    fs::copy(config.data_dir + "/index", directory / "early-index");
    must(alice->put(kept));
    head_grant = alice->status().head_grant();
    stop();
    pack = packs().back();
  }

  Env bad_env() { return {bad_disk, system_network(), clock, system_random()}; }
  void start_on_bad_disk() {
    server = must(Server::start(bad_env(), config));
    alice = open(kAlice, 1);
  }
  void set_index_back() {
    delete_index();
    fs::copy(directory / "early-index", config.data_dir + "/index");
  }
  uint64_t last_link_offset() const {
    return contents_of(pack).rfind(std::string(kRecordMagic) + '\x02');
  }

  // Moves `kept` to a new pack, which is not the last, and leaves a copy of the old one.
  void move_kept_blocks() {
    fs::copy(pack, directory / "compacted");
    start();
    must(alice->request(frees({kept.back()})));
    kept.pop_back();
    restart();
    must(alice->compact());
    ASSERT_FALSE(fs::exists(pack));
    moved = packs().back();
    restart();
    must(alice->put(make_blocks(1, 100)));
    stop();
  }

  void expect_chain_goes_on() {
    EXPECT_EQ(alice->status().head_grant(), head_grant);
    const Grant next = must(open(kBob, 1)->put(make_blocks(1, 100)));
    EXPECT_EQ(next.sequence, 3U);
    EXPECT_EQ(next.previous, must(Signed::parse(head_grant)).digest());
    EXPECT_EQ(must(alice->open(kAlice, Nonce(), 2)).cited_grant(), head_grant);
  }

  static void rebuild_while_running(Store& store) {
    const uint64_t generation = store.keeper.generation();
    must(store.keeper.write([&](Index& index) -> Status {
      if (store.keeper.generation() != generation) return {};
      const std::string key = key_of(Table::kBlocks, Address());
      Transaction transaction(index);
      transaction.set(key, "junk");
      TRY(transaction.commit(Durability::kLazy));
      TRY(index.find<BlockRow>(key));
      return {};
    }));
    ASSERT_GT(store.keeper.generation(), generation);
  }

  BadSectorDisk bad_disk{disk};
  Blocks kept = make_blocks(4, 6000);
  std::string head_grant;
  fs::path pack;
  fs::path moved;
};

TEST_F(Recovering, AReadThatFailsOnceIsTriedAgain) {
  set_index_back();
  bad_disk.spoil(pack, last_link_offset(), fs::file_size(pack), kReadAttempts - 1);
  start_on_bad_disk();
  must(alice->compact());
  EXPECT_TRUE(alice->has(kept));
  EXPECT_EQ(alice->status().blocks(), kept.size());
  expect_chain_goes_on();
}

TEST_F(Recovering, AnUnreadableEndOfTheLogStopsWritesUntilItCanBeRead) {
  set_index_back();
  bad_disk.spoil(pack, last_link_offset(), fs::file_size(pack));
  for (int run = 0; run < 2; ++run) {
    start_on_bad_disk();
    EXPECT_TRUE(fails_with(alice->store(kept), Errc::kReadOnly, "cannot read pack"));
    EXPECT_TRUE(fails_with(alice->request(frees(kept)), Errc::kReadOnly));
    EXPECT_TRUE(fails_with(alice->compact(), Errc::kReadOnly));
    stop();
  }
  start();
  EXPECT_TRUE(alice->has(kept));
  expect_chain_goes_on();
}

TEST_F(Recovering, ABadSectorInALinkDoesNotStopTheRebuild) {
  delete_index();
  bad_disk.spoil(pack, last_link_offset() + 100, last_link_offset() + 101);
  start_on_bad_disk();
  EXPECT_TRUE(alice->has(kept));
  expect_chain_goes_on();
  stop();
  start();
  EXPECT_EQ(alice->status().blocks(), kept.size() + 1);
}

TEST_F(Recovering, APackThatARebuildCannotReadIsKeptAndScannedAgain) {
  move_kept_blocks();
  delete_index();
  bad_disk.spoil(moved, 0, fs::file_size(moved));
  for (int run = 0; run < 2; ++run) {
    start_on_bad_disk();
    must(alice->compact());
    stop();
    ASSERT_TRUE(fs::exists(moved));
  }
  start();
  must(alice->compact());
  EXPECT_TRUE(alice->has(kept));
}

TEST_F(Recovering, AnErrorThatIsNotTheMediumsStopsTheScan) {
  bad_disk.refuse_to_open(pack);
  const auto store = must(open_pack_directory(bad_disk, config.data_dir + "/packs"));
  const PackFormat format(config.site, config.identity);
  const PackReader reader = PackReader(*store, format).tolerant([](PackId) { ADD_FAILURE(); });
  EXPECT_TRUE(fails_with(reader.scan({2, 0}, fs::file_size(pack),
                                     [](const RecordHeader&, Location) { return Status(); }),
                         Errc::kUnavailable));
}

TEST_F(Recovering, AnUnreadableSpareOfTheRulesIsNotOverwritten) {
  fs::remove(packs().front());
  delete_index();
  bad_disk.spoil(config.data_dir + "/rules", 0, 1);
  server = must(Server::start(bad_env(), config));
  must(append_rule(Rules(kSite).propose({RuleEdit::set_access(kMain, kCarol, Access::kRead)})));
  stop();
  EXPECT_NE(contents_of(config.data_dir + "/rules").find(identity_of(kBob).public_key().str()),
            std::string::npos);
}

TEST_F(Recovering, APackThatWasAwayOrCutShortInARebuildIsTakenBack) {
  move_kept_blocks();
  fs::copy(moved, directory / "whole");
  for (const bool away : {false, true}) {
    fs::resize_file(moved, 1000);
    if (away) fs::remove(moved);
    delete_index();
    start();
    EXPECT_FALSE(alice->has(kept));
    stop();
    fs::copy(directory / "whole", moved, fs::copy_options::overwrite_existing);
    start();
    if (away) must(alice->compact());
    EXPECT_TRUE(alice->has(kept));
    stop();
  }
}

TEST_F(Recovering, ACompactedPackThatIsPutBackHealsLostBlocks) {
  move_kept_blocks();
  fs::remove(moved);
  start();
  EXPECT_EQ(alice->count(kept, storage::LoadReply::LOST), kept.size());
  stop();
  fs::copy(directory / "compacted", pack);
  start();
  must(alice->compact());
  EXPECT_TRUE(alice->has(kept));
}

TEST_F(Recovering, TheNumberOfADamagedLastLinkIsNotGrantedAgain) {
  flip_byte(pack, last_link_offset() + 100);
  set_index_back();
  start();
  EXPECT_TRUE(alice->has(kept));
  expect_chain_goes_on();

  // Link 3 follows the lost one even if its own mark did not reach the disk.
  crash();
  delete_index();
  start();
  EXPECT_EQ(alice->head(), 3U);
}

TEST_F(Recovering, ARebuildWhileRunningKeepsTheHead) {
  fs::resize_file(pack, last_link_offset());
  rebuild_while_running(*must(Store::open(bad_env(), config)));
  start();
  expect_chain_goes_on();
}

// The earlier one may be in a pack whose removal a bucket has yet to finish.
TEST_F(SiteTest, ARebuildChoosesTheLaterOfTwoCopies) {
  start();
  const Blocks blocks = make_blocks(1, 6000);
  restart();
  must(alice->store(blocks));
  const auto earlier = packs().back();
  restart();
  must(alice->put(blocks));
  stop();
  delete_index();
  start();
  stop();
  flip_byte(earlier, contents_of(earlier).find(blocks[0].bytes));
  start();
  EXPECT_TRUE(alice->has(blocks));
}

TEST_F(Recovering, ARebuildWhileRunningReliesOnNoUnsyncedCopy) {
  auto store = must(Store::open(bad_env(), config));
  const ByteView bytes = bytes_of(kept[0].bytes);
  std::string digests;
  for (const Digest& digest : digest_chunks({&bytes, 1})) digests += digest.str();
  const Record copy{{RecordKind::kBlock, 6000, kept[0].address}, bytes_of(digests), bytes};
  must(store->log.append({&copy, 1}));
  rebuild_while_running(*store);

  must(store->log.append({&copy, 1}));
  fail_action(disk, FaultyDisk::Action::kSync, Errc::kIo, ".pack");
  EXPECT_FALSE(store->log.sync(store->log.epoch()));
  disk.set_hook({});
  must(store->compactor.compact_now(kGiB));
  store.reset();
  start();
  EXPECT_TRUE(alice->has(kept));
}

}  // namespace
}  // namespace safius::storaged
