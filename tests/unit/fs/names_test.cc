// The rules that the kernel checks on one host, and that must hold here when it was out of date.
#include <future>

#include "fs/file_contents.h"
#include "tests/unit/fs/two_fileservers.h"

namespace safius::fs {
namespace {

using namespace safius::testing;
using NamesTest = TwoFileservers;
using Listing = std::set<std::string>;

TEST_F(NamesTest, ExistenceTypeAndEmptinessAreCheckedUnderTheLocks) {
  const InodeNumber file = make(root_, "file");
  const InodeNumber full = make_directory(root_, "full");
  make_directory(root_, "empty");
  make(full, "inner");

  EXPECT_TRUE(fails_with(here_.make({root_, "file"}, {.mode = S_IFDIR}, user_), Errc::kExists));
  EXPECT_TRUE(fails_with(here_.link(file, {root_, "full"}), Errc::kExists));
  EXPECT_TRUE(fails_with(here_.link(full, {root_, "new"}), Errc::kNotPermitted));
  EXPECT_TRUE(fails_with(here_.look_up({file, "x"}), Errc::kNotDirectory));
  EXPECT_TRUE(fails_with(here_.unlink({root_, "absent"}, user_), Errc::kNotFound));
  EXPECT_TRUE(fails_with(here_.unlink({root_, "empty"}, user_), Errc::kIsDirectory));
  EXPECT_TRUE(fails_with(here_.remove_directory({root_, "file"}, user_), Errc::kNotDirectory));
  EXPECT_TRUE(fails_with(here_.remove_directory({root_, "full"}, user_), Errc::kNotEmpty));

  EXPECT_TRUE(fails_with(move(here_, {root_, "absent"}, {root_, "new"}), Errc::kNotFound));
  EXPECT_TRUE(fails_with(move(here_, {root_, "file"}, {root_, "empty"}), Errc::kIsDirectory));
  EXPECT_TRUE(fails_with(move(here_, {root_, "empty"}, {root_, "file"}), Errc::kNotDirectory));
  EXPECT_TRUE(fails_with(move(here_, {root_, "empty"}, {root_, "full"}), Errc::kNotEmpty));
  EXPECT_TRUE(fails_with(move(here_, {full, "inner"}, {root_, "file"}, RenameMode::kNoReplace),
                         Errc::kExists));
  EXPECT_EQ(must(list(root_)), (Listing{"empty", "file", "full"}));
}

TEST_F(NamesTest, TheStickyBitIsCheckedUnderTheLocks) {
  const InodeNumber sticky = make(root_, "sticky", S_IFDIR | 01777);
  make(sticky, "theirs");
  const PlainUser stranger(2000);
  must(here_.make({sticky, "mine"}, {.mode = S_IFREG}, stranger));
  EXPECT_TRUE(fails_with(here_.unlink({sticky, "theirs"}, stranger), Errc::kNotPermitted));
  EXPECT_TRUE(fails_with(
      rename(here_, {sticky, "mine"}, {sticky, "theirs"}, RenameMode::kReplace, stranger),
      Errc::kNotPermitted));
  EXPECT_TRUE(must(here_.unlink({sticky, "mine"}, user_)));
}

TEST_F(NamesTest, ADirectoryCannotMoveIntoItself) {
  const InodeNumber outer = make_directory(root_, "outer");
  const InodeNumber inner = make_directory(outer, "inner");
  make_directory(inner, "deep");
  EXPECT_TRUE(fails_with(move(here_, {root_, "outer"}, {outer, "x"}), Errc::kInvalid));
  EXPECT_TRUE(fails_with(move(here_, {root_, "outer"}, {inner, "x"}), Errc::kInvalid));
  EXPECT_TRUE(fails_with(move(here_, {inner, "deep"}, {root_, "outer"}, RenameMode::kExchange),
                         Errc::kInvalid));
  EXPECT_TRUE(fails_with(move(here_, {outer, "inner"}, {root_, "outer"}), Errc::kNotEmpty));
}

TEST_F(NamesTest, OfTwoCrossingMovesExactlyOneSucceeds) {
  const InodeNumber left = make_directory(root_, "left");
  const InodeNumber right = make_directory(root_, "right");
  const InodeNumber a = make_directory(left, "a");
  const InodeNumber b = make_directory(right, "b");
  const InodeNumber in_a = make_directory(a, "inner");
  const InodeNumber in_b = make_directory(b, "inner");
  for (int round = 0; round < 20; ++round) {
    auto crossing = std::async(std::launch::async, [&] {
      return move(there_, {right, "b"}, {in_a, "b"});
    });
    const bool moved_a = move(here_, {left, "a"}, {in_b, "a"}).has_value();
    ASSERT_NE(moved_a, crossing.get().has_value());
    must(moved_a ? move(there_, {in_b, "a"}, {left, "a"}) : move(here_, {in_a, "b"}, {right, "b"}));
  }
  EXPECT_EQ(attributes(a).parent, left);
  EXPECT_EQ(attributes(left).links, 3);
  EXPECT_EQ(attributes(in_b).links, 2);
}

TEST_F(NamesTest, ANameThatIsBeingReplacedIsNeverAbsent) {
  // The directory's number is above those of the files, so its pin cannot be kept while they are.
  const InodeNumber directory = make_directory(root_, "directory");
  make(directory, "name");
  auto replacing = std::async(std::launch::async, [&] {
    for (int round = 0; round < 60; ++round) {
      must(here_.make({directory, "next"}, {.mode = S_IFREG}, user_));
      must(move(here_, {directory, "next"}, {directory, "name"}));
    }
  });
  do {
    EXPECT_TRUE(must(there_.look_up({directory, "name"})).child);
  } while (replacing.wait_for(Duration()) != std::future_status::ready);
  replacing.get();
}

TEST_F(NamesTest, ACreateThatComesSecondOpensOnlyWhatIsPlainlyAllowed) {
  const InodeNumber file = make(root_, "file");
  make_directory(root_, "directory");
  forge(file, [](Update& update, Inode& inode) { must(inode.write(update, 0, bytes_of("text"))); });
  const auto open = [&](std::string_view name, OpenIntent intent, const Caller& caller) {
    return here_.make_or_open({root_, name}, {.mode = S_IFREG}, intent, caller)
        .map([](const PinnedEntry& entry) { return entry.child->size(); });
  };
  const PlainUser stranger(2000);
  EXPECT_TRUE(fails_with(open("directory", {.reads = true}, user_), Errc::kStale));
  EXPECT_TRUE(fails_with(open("file", {.writes = true}, stranger), Errc::kStale));
  EXPECT_TRUE(fails_with(open("file", {.reads = true, .truncates = true}, stranger), Errc::kStale));
  EXPECT_EQ(must(open("file", {.reads = true}, stranger)), 4);
  EXPECT_EQ(must(open("file", {.writes = true, .truncates = true}, user_)), 0);
}

TEST_F(NamesTest, NothingCrossesBetweenShares) {
  const InodeNumber share = make_share(root_, "share");
  const InodeNumber inside = make(share, "inside");
  EXPECT_EQ(must(here_.look_up({share, "inside"})).child->filegroup(),
            must(manager_->find_filegroup("share")).id);
  EXPECT_TRUE(fails_with(here_.link(inside, {root_, "new"}), Errc::kCrossDevice));
  EXPECT_TRUE(fails_with(move(here_, {share, "inside"}, {root_, "new"}), Errc::kCrossDevice));
  EXPECT_TRUE(fails_with(move(here_, {root_, "share"}, {share, "new"}), Errc::kCrossDevice));
  EXPECT_TRUE(fails_with(here_.remove_directory({root_, "share"}, user_), Errc::kNotEmpty));
}

TEST_F(NamesTest, ATopMovesWithinItsParentsShareAndEndsItsOwnWhenRemoved) {
  const InodeNumber share = make_share(root_, "share");
  const InodeNumber home = make_directory(root_, "home");
  must(move(here_, {root_, "share"}, {home, "new"}));
  EXPECT_EQ(must(there_.look_up({home, "new"})).child->number(), share);
  make_directory(root_, "other");
  EXPECT_TRUE(fails_with(move(here_, {root_, "other"}, {home, "new"}), Errc::kBusy));
  EXPECT_EQ(must(here_.remove_directory({home, "new"}, user_)), share);
  must(manager_->flush());
  EXPECT_TRUE(fails_with(manager_->find_filegroup("share"), Errc::kNotFound));
}

TEST_F(NamesTest, OnlyATopCanBeNamedFromAnotherShare) {
  const InodeNumber share = make_share(root_, "share");
  const InodeNumber inside = make_directory(share, "inside");
  forge(inside,
        [&](Update& update, Inode& inode) { inode.edit_attributes(update).parent = root_; });
  forge_entry(root_, "forged", {inside, 4});
  EXPECT_TRUE(fails_with(here_.look_up({root_, "forged"}), Errc::kCorrupt, "another filegroup"));
}

TEST_F(NamesTest, ALargeDirectoryShrinksBackToNothing) {
  const auto name = [](int number) { return fmt::format("{:>200}", number); };
  for (int i = 0; i < 60; ++i) make(root_, name(i));
  EXPECT_EQ(must(list(root_)).size(), 60);
  for (int i = 1; i < 60; ++i) must(here_.unlink({root_, name(i)}, user_));
  EXPECT_LT(must(other_->pin(root_, LockMode::kShared))->size(), kPageBytes);
  EXPECT_EQ(must(list(root_)), Listing{name(0)});
}

}  // namespace
}  // namespace safius::fs
