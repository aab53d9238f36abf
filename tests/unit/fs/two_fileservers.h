#pragma once

#include <sys/stat.h>

#include <set>
#include <string>

#include "common/log.h"
#include "fs/directory.h"
#include "fs/inode_check.h"
#include "fs/mount.h"
#include "fs/rename.h"
#include "tests/support/test_site.h"

namespace safius::testing {

// A user with one group and no privileges.
class PlainUser : public fs::Caller {
 public:
  explicit PlainUser(uint32_t id) : id_(id) {}

  uint32_t uid() const override { return id_; }
  uint32_t gid() const override { return id_; }
  bool is_in_group(uint32_t group) const override { return group == id_; }
  bool has(fs::Privilege) const override { return false; }

 private:
  uint32_t id_;
};

// One filesystem, served `here` and `there`, with no kernel in front of either.
class TwoFileservers : public ::testing::Test {
 protected:
  static void SetUpTestSuite() { log::set_level(log::Level::kError); }

  InodeNumber make(InodeNumber directory, std::string_view name, uint32_t mode = S_IFREG | 0644) {
    const std::string_view target = S_ISLNK(mode) ? "target" : "";
    const InodeNumber made =
        must(there_.make({directory, name}, {.mode = mode, .target = target}, user_))
            .child->number();
    // A real mount learns numbers only from directories, whose locks bring them committed.
    must(other_->flush());
    return made;
  }
  InodeNumber make_directory(InodeNumber directory, std::string_view name) {
    return make(directory, name, S_IFDIR | 0755);
  }
  InodeNumber make_share(InodeNumber directory, const std::string& name) {
    const auto shape = [directory](Update& update, Inode& top) {
      top.edit_attributes(update) = {.mode = S_IFDIR | 0755, .links = 2, .parent = directory};
    };
    const InodeNumber top =
        must(other_->create_filegroup(name, FilegroupKind::kShare, fs::kPageBytes, 0, shape)).top;
    forge_entry(directory, name, {top, 4});
    return top;
  }

  // These change an inode as the other fileserver, past every rule.
  void forge(InodeNumber inode, const std::function<void(Update&, Inode&)>& change) {
    const Pin pin = must(other_->pin(inode, LockMode::kExclusive));
    Update update = must(other_->begin_update({&pin}, UpdateKind::kGrow, 8 * kKiB));
    change(update, *pin);
  }
  void forge_entry(InodeNumber directory, std::string_view name, fs::Link link) {
    forge(directory, [&](Update& update, Inode& inode) {
      fs::Directory entries(inode);
      must(entries.put(name, link));
      must(entries.prepare(update));
      entries.apply(update, {});
    });
  }

  Attributes attributes(InodeNumber inode) {
    return must(manager_->pin(inode, LockMode::kShared))->attributes();
  }
  Result<std::set<std::string>> list(InodeNumber directory) {
    ASSIGN(const Pin pin, fs::pin_directory(*manager_, directory, LockMode::kShared));
    std::set<std::string> names;
    TRY(fs::Directory(*pin).list(
        0, [&](uint64_t, std::string_view name, fs::Link) { return names.emplace(name).second; }));
    return names;
  }
  Status move(const fs::Names& names, fs::EntryName from, fs::EntryName to,
              fs::RenameMode mode = fs::RenameMode::kReplace) {
    TRY(fs::rename(names, from, to, mode, user_));
    return {};
  }

  const PlainUser user_{1000};
  TestSite site_;
  const std::unique_ptr<VolumeManager> manager_ = site_.start_fileserver("here");
  const std::unique_ptr<VolumeManager> other_ = site_.start_fileserver("there");
  const InodeNumber root_ =
      (must(create_main_share(*manager_)), must(manager_->find_filegroup("main")).top);
  const fs::Names here_{*manager_, root_};
  const fs::Names there_{*other_, root_};
};

}  // namespace safius::testing
