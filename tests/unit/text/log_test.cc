#include "common/log.h"

#include <sys/stat.h>
#include <unistd.h>

#include <cstdlib>

#include "common/limits.h"
#include "common/os/disk.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"

namespace safius::testing {
namespace {

class Log : public ::testing::Test {
 protected:
  ~Log() override {
    log::to_callback({});
    log::set_level(log::Level::kInfo);
  }

  // `inode_offset` makes the variable name another stream.
  static std::string warning_under_journal_variable(ino_t inode_offset) {
    ::testing::internal::CaptureStderr();
    struct stat status = {};
    fstat(STDERR_FILENO, &status);
    const std::string stream = fmt::format("{}:{}", status.st_dev, status.st_ino + inode_offset);
    setenv("JOURNAL_STREAM", stream.c_str(), 1);
    log::to_callback({});
    log::warning("words");
    unsetenv("JOURNAL_STREAM");
    return ::testing::internal::GetCapturedStderr();
  }

  TempDir directory_;
};

TEST_F(Log, FiltersByLevelAndKeepsToOneLine) {
  std::vector<std::string> lines;
  log::to_callback([&](log::Level, std::string_view line) { lines.emplace_back(line); });
  log::set_level(must(log::parse_level("warning")));
  log::info("hidden");
  log::error("{} of {}", "one\nline", "{}");
  EXPECT_EQ(lines, std::vector<std::string>{"one\\x0aline of {}"});
  EXPECT_TRUE(fails_with(log::parse_level("loud"), Errc::kInvalid, "'loud'"));
}

TEST_F(Log, GivesTheJournalAPriorityAndOthersATime) {
  EXPECT_EQ(warning_under_journal_variable(0), "<4>words\n");
  EXPECT_TRUE(warning_under_journal_variable(1).ends_with("Z warning: words\n"));
}

TEST_F(Log, AppendsToAFileAtOnce) {
  const std::string path = directory_ / "x.log";
  must(replace_file(system_disk(), path, "old\n"));
  must(log::to_file(path));
  log::info("new");
  const std::string text = must(read_file(system_disk(), path, 1000));
  EXPECT_TRUE(text.starts_with("old\n") && text.ends_with("Z info: new\n")) << text;
  EXPECT_TRUE(fails_with(log::to_file(path + "/below"), Errc::kIo, "x.log/below"));
}

TEST_F(Log, RotatesAFullFile) {
  const std::string path = directory_ / "x.log";
  must(must(system_disk().open(path, OpenMode::kCreate))->truncate(16 * kMiB));
  must(log::to_file(path));
  log::info("new");
  EXPECT_EQ(must(system_disk().list(directory_.path())),
            (std::vector<std::string>{"x.1.log", "x.log"}));
  EXPECT_TRUE(must(read_file(system_disk(), path, 1000)).ends_with("new\n"));
}

}  // namespace
}  // namespace safius::testing
