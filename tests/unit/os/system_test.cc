// The clock, randomness, files and the process.
#include <sys/stat.h>
#include <unistd.h>

#include <csignal>

#include "common/ids.h"
#include "common/os/env.h"
#include "common/os/path.h"
#include "common/os/process.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"

namespace safius::testing {
namespace {

using namespace std::chrono_literals;

TEST(Clock, WaitsEndAtTheirDeadline) {
  Clock& clock = system_clock();
  std::mutex mutex;
  std::condition_variable never_notified;
  std::unique_lock lock(mutex);
  const Instant start = clock.now();
  clock.wait_until(never_notified, lock, Instant::min());
  while (clock.now() < start + 5ms) clock.wait_until(never_notified, lock, start + 5ms);
  clock.sleep_for(5ms);
  EXPECT_GE(clock.now(), start + 10ms);
}

TEST(Clock, SharesTimeAmongAttempts) {
  Clock& clock = system_clock();
  const Instant deadline = clock.now() + 4h;
  EXPECT_EQ(share_of_time(clock, deadline, 1), deadline);
  EXPECT_LT(share_of_time(clock, deadline, 4), deadline - 2h);
  EXPECT_EQ(share_of_time(clock, kNever, 4), kNever);
}

TEST(Random, FillsLargeBuffersAndNeverRepeats) {
  std::vector<uint8_t> bytes(1 << 20);
  system_random().fill(bytes);
  EXPECT_FALSE(is_all_zero(ByteView(bytes).last(32)));
  EXPECT_NE(system_random().make<Nonce>(), system_random().make<Nonce>());
}

TEST(Path, FindsTheParent) {
  EXPECT_EQ(parent_directory("a/b/c"), "a/b");
  EXPECT_EQ(parent_directory("a/b/"), "a");
  EXPECT_EQ(parent_directory("a"), ".");
  EXPECT_EQ(parent_directory("/a"), "/");
  EXPECT_EQ(parent_directory("/"), "/");
}

class DiskTest : public ::testing::Test {
 protected:
  TempDir dir;
  Disk& disk = system_disk();
};

TEST_F(DiskTest, WritesMorePiecesThanOneSystemCallTakes) {
  const std::string_view digits = "0123456789";
  std::vector<ByteView> pieces;
  std::string expected(3, '\0');
  for (size_t i = 0; i < 5000; ++i) {
    pieces.push_back(bytes_of(digits.substr(0, i % 11)));
    expected += digits.substr(0, i % 11);
  }
  must(must(disk.open(dir / "f", OpenMode::kCreate))->write_at(3, pieces));
  EXPECT_EQ(must(read_file(disk, dir / "f", expected.size())), expected);
  EXPECT_TRUE(fails_with(read_file(disk, dir / "f", expected.size() - 1), Errc::kLimit));
}

TEST_F(DiskTest, ResizesAndReadsToTheEnd) {
  const auto file = must(disk.open(dir / "f", OpenMode::kCreate));
  must(file->allocate(0, 8192));
  EXPECT_EQ(must(file->size()), 8192U);
  must(file->truncate(10));
  std::array<uint8_t, 100> bytes{};
  EXPECT_EQ(must(file->read_at(4, bytes)), 6U);
  EXPECT_EQ(must(file->read_at(400, bytes)), 0U);
}

TEST_F(DiskTest, OpenModesAndErrorsNameThePath) {
  EXPECT_TRUE(fails_with(disk.open(dir / "f", OpenMode::kRead), Errc::kNotFound, dir / "f"));
  EXPECT_TRUE(fails_with(disk.open(dir / "f", OpenMode::kWrite), Errc::kNotFound));
  must(replace_file(disk, dir / "f", "kept"));
  EXPECT_TRUE(fails_with(disk.open(dir / "f", OpenMode::kCreate), Errc::kExists));
  EXPECT_EQ(must(must(disk.open(dir / "f", OpenMode::kOpenOrCreate))->size()), 4U);
  EXPECT_TRUE(fails_with(disk.make_directories(dir / "f"), Errc::kExists, dir / "f"));
}

TEST_F(DiskTest, MakesPrivateDirectoriesAndFiles) {
  must(disk.make_directories(dir / "a/b/"));
  must(disk.make_directories(dir / "a/b"));
  must(replace_file(disk, dir / "a/z", "a longer text"));
  must(replace_file(disk, dir / "a/z", "short"));
  EXPECT_EQ(must(read_file(disk, dir / "a/z", 100)), "short");
  EXPECT_EQ(must(disk.list(dir / "a")), (std::vector<std::string>{"b", "z"}));
  for (const char* name : {"a", "a/b", "a/z"}) {
    struct stat status {};
    ASSERT_EQ(stat((dir / name).c_str(), &status), 0);
    EXPECT_EQ(status.st_mode & 077, 0U) << name;
  }
  must(disk.remove(dir / "a/b"));
  EXPECT_FALSE(disk.exists(dir / "a/b"));
  EXPECT_GT(must(disk.space(dir.path())).total_bytes, 0U);
}

TEST_F(DiskTest, APidFileIsHeldByOneProcessAtATime) {
  must(replace_file(disk, dir / "pid", "left by a process with a long number\n"));
  auto held = must(hold_pid_file(dir / "pid"));
  EXPECT_TRUE(fails_with(hold_pid_file(dir / "pid"), Errc::kBusy));
  EXPECT_EQ(must(read_file(disk, dir / "pid", 100)), fmt::format("{}\n", getpid()));
  held.reset();
  EXPECT_TRUE(hold_pid_file(dir / "pid"));
}

TEST(ProcessDeathTest, ADaemonSurvivesSignalsUntilItAsksForThem) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  const auto daemon = [] {
    tune_allocator();
    prepare_daemon();
    raise(SIGPIPE);
    raise(SIGTERM);
    wait_for_stop_signal();
    _exit(7);
  };
  EXPECT_EXIT(daemon(), ::testing::ExitedWithCode(7), "");
}

}  // namespace
}  // namespace safius::testing
