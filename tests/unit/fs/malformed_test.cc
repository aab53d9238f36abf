// Whatever another writer stores, it is kCorrupt for that object alone.
#include "fs/acl.h"
#include "fs/attributes.h"
#include "fs/file_contents.h"
#include "fs/xattrs.h"
#include "tests/unit/fs/memory_pages.h"
#include "tests/unit/fs/two_fileservers.h"

namespace safius::fs {
namespace {

using namespace safius::testing;

class MalformedTest : public TwoFileservers {
 protected:
  MalformedTest() { make(root_, "sound"); }

  void expect_unusable(EntryName entry) {
    EXPECT_TRUE(fails_with(here_.look_up(entry), Errc::kCorrupt, "malformed")) << entry.name;
    EXPECT_TRUE(fails_with(here_.unlink(entry, user_), Errc::kCorrupt));
    EXPECT_TRUE(fails_with(here_.remove_directory(entry, user_), Errc::kCorrupt));
    EXPECT_TRUE(fails_with(move(here_, entry, {root_, "new"}), Errc::kCorrupt));
    EXPECT_TRUE(fails_with(move(here_, {root_, "sound"}, entry), Errc::kCorrupt));
    EXPECT_TRUE(must(here_.look_up({root_, "sound"})).child);
  }
  void expect_refused(uint32_t type, const std::function<void(Attributes&)>& spoil) {
    const std::string name = std::to_string(++made_);
    forge(make(root_, name, type | 0755),
          [&](Update& update, Inode& inode) { spoil(inode.edit_attributes(update)); });
    expect_unusable({root_, name});
    EXPECT_TRUE(must(list(root_)).contains(name));
  }
  InodeNumber make_with_contents(const std::string& name, uint32_t type, std::string_view bytes) {
    const InodeNumber made = make(root_, name, type | 0755);
    forge(made, [&](Update& update, Inode& it) { must(it.write(update, 0, bytes_of(bytes))); });
    return made;
  }
  Pin pin(InodeNumber inode) { return must(pin_inode(*manager_, inode, LockMode::kExclusive)); }

  int made_ = 0;
};

TEST_F(MalformedTest, Attributes) {
  expect_refused(S_IFREG, [](Attributes& it) { it.mode = 0644; });
  expect_refused(S_IFREG, [](Attributes& it) { it.mode = S_IFMT; });
  expect_refused(S_IFREG, [](Attributes& it) { it.mode |= 1U << 20; });
  expect_refused(S_IFREG, [](Attributes& it) { it.mode = S_IFIFO; });
  expect_refused(S_IFREG, [](Attributes& it) { it.links = 0; });
  expect_refused(S_IFREG, [](Attributes& it) { it.links = UINT32_MAX; });
  expect_refused(S_IFREG, [](Attributes& it) { it.uid = UINT32_MAX; });
  expect_refused(S_IFREG, [](Attributes& it) { it.modified.nanoseconds = 1'000'000'000; });
  expect_refused(S_IFCHR, [](Attributes& it) { it.device = UINT64_MAX; });
  expect_refused(S_IFDIR, [](Attributes& it) { it.links = 1; });
  expect_refused(S_IFDIR, [](Attributes& it) { it.parent = {}; });
  expect_refused(S_IFDIR, [](Attributes& it) { it.parent = InodeNumber{UINT64_MAX}; });
}

TEST_F(MalformedTest, Contents) {
  make_with_contents("long", S_IFLNK, std::string(4096, 'x'));
  expect_unusable({root_, "long"});
  make_with_contents("fifo", S_IFIFO, "bytes");
  expect_unusable({root_, "fifo"});
  const InodeNumber link = make_with_contents("nul", S_IFLNK, {"a\0b", 3});
  EXPECT_TRUE(fails_with(read_symlink(*pin(link)), Errc::kCorrupt));

  const InodeNumber cyclic = make_with_contents("cyclic", S_IFDIR, raw_branch(1, {{0, 0}}));
  expect_unusable({cyclic, "any"});
  EXPECT_TRUE(fails_with(list(cyclic), Errc::kCorrupt));
  EXPECT_TRUE(fails_with(here_.make({cyclic, "new"}, {.mode = S_IFREG}, user_), Errc::kCorrupt));

  const InodeNumber file = make(root_, "file");
  forge(file, [&](Update& update, Inode& inode) {
    inode.edit_attributes(update) = {.mode = S_IFDIR, .links = 2, .parent = root_};
  });
  EXPECT_TRUE(fails_with(list(file), Errc::kCorrupt, "wrong size"));
}

TEST_F(MalformedTest, Entries) {
  const InodeNumber outer = make_directory(root_, "outer");
  const InodeNumber inner = make_directory(outer, "inner");
  const InodeNumber deepest = make_directory(inner, "deepest");
  const InodeNumber foreign = make(make_share(root_, "share"), "file");
  const std::map<std::string, Link> links{
      {"itself", {deepest, 4}},
      {"parent", {inner, 4}},
      {"ancestor", {outer, 4}},
      {"root", {root_, 4}},
      {"zero", {InodeNumber{}, 8}},
      {"our rename lock", {rename_lock_of(must(manager_->find_filegroup("main")).id), 4}},
      {"their rename lock", {rename_lock_of(must(manager_->find_filegroup("share")).id), 8}},
      {"nothing", {InodeNumber{raw(foreign) + 1000}, 8}},
      {"another share's file", {foreign, 8}},
      {"wrong type", {make(root_, "file"), 4}},
      {"unknown type", {make(root_, "another"), 15}},
  };
  for (const auto& [name, link] : links) {
    forge_entry(deepest, name, link);
    expect_unusable({deepest, name});
  }
  EXPECT_EQ(attributes(foreign).links, 1);
}

TEST_F(MalformedTest, AnEntryThatOutlivesItsInode) {
  forge_entry(root_, "uncounted", {make(root_, "counted"), 8});
  EXPECT_TRUE(must(here_.unlink({root_, "counted"}, user_)));
  expect_unusable({root_, "uncounted"});
}

TEST_F(MalformedTest, ALoopOfParents) {
  const InodeNumber outer = make_directory(root_, "outer");
  const InodeNumber inner = make_directory(outer, "inner");
  make_directory(root_, "moved");
  forge(outer, [&](Update& update, Inode& inode) { inode.edit_attributes(update).parent = inner; });
  EXPECT_TRUE(fails_with(move(here_, {root_, "moved"}, {inner, "x"}), Errc::kCorrupt, "ancestor"));
}

TEST_F(MalformedTest, ALinkCountThatIsTooLowOrTooHighDoesNotSpread) {
  const InodeNumber directory = make_directory(root_, "directory");
  const auto set_links = [&](uint32_t links) {
    forge(directory, [&](Update& update, Inode& it) { it.edit_attributes(update).links = links; });
  };
  make_directory(directory, "child");
  set_links(2);
  must(here_.remove_directory({directory, "child"}, user_));
  EXPECT_EQ(attributes(directory).links, 2);
  set_links(kMaxLinks);
  EXPECT_TRUE(
      fails_with(here_.make({directory, "child"}, {.mode = S_IFDIR}, user_), Errc::kTooManyLinks));
}

TEST_F(MalformedTest, XattrsAndAcls) {
  const InodeNumber directory = make_directory(root_, "directory");
  forge(directory, [](Update& update, Inode& inode) {
    inode.edit_xattrs(update) = {{std::string(kAccessAcl), "junk"},
                                 {std::string(kDefaultAcl), "junk"},
                                 {std::string("user.a\0b", 8), ""}};
  });
  EXPECT_TRUE(fails_with(here_.make({directory, "new"}, {.mode = S_IFREG}, user_), Errc::kCorrupt));
  const Pin pinned = pin(directory);
  EXPECT_TRUE(fails_with(get_xattr(*pinned, kAccessAcl), Errc::kCorrupt));
  EXPECT_TRUE(fails_with(list_xattrs(*pinned, true), Errc::kCorrupt));
  EXPECT_TRUE(
      fails_with(change_attributes(*manager_, pinned, {.permissions = 0}, {}), Errc::kCorrupt));
  must(remove_xattr(*manager_, pinned, kAccessAcl));
  must(change_attributes(*manager_, pinned, {.permissions = 0}, {}));
}

}  // namespace
}  // namespace safius::fs
