#pragma once

#include <optional>
#include <string_view>

#include "fs/directory_tree.h"
#include "nbd_volmgr/volume_manager.h"

namespace safius::fs {

// The entries of a directory inode, whose pin must outlast this object. Edits change nothing until
// apply(), so that those of several directories can take effect together or not at all.
class Directory : private PageSource {
 public:
  explicit Directory(Inode& inode) : inode_(inode), tree_(*this) {}
  Directory(const Directory&) = delete;
  Directory& operator=(const Directory&) = delete;

  // A link that this returns is safe to pin beside the directory.
  Result<std::optional<Link>> find(std::string_view name) const;
  Result<bool> is_empty() const { return tree_.is_empty(); }
  Status list(uint64_t after, const DirectoryTree::Visitor& visit) const {
    return tree_.list(after, visit);
  }

  Status put(std::string_view name, Link link) { return tree_.put(name, link); }
  Status erase(std::string_view name) { return tree_.erase(name); }
  // After prepare() has succeeded, apply() cannot fail. It also sets the directory's times.
  Status prepare(Update& update);
  void apply(Update& update, WallTime now);

  // Cuts off the holes behind a tree that has shrunk to its root, so that the directory fits in its
  // inode again. Call it after the Update has ended. It is only a saving, so it reports no failure.
  void trim(VolumeManager& manager, const Pin& pin) const;

 private:
  uint64_t page_count() const override;
  Result<size_t> read_page(uint64_t number, MutableBytes out) const override;
  uint64_t hash_name(std::string_view name) const override;
  Failure malformed_page(uint64_t number, std::string_view problem) const override;

  Inode& inode_;
  DirectoryTree tree_;
};

// Counts a subdirectory in or out, for a `change` of 1 or -1.
void count_subdirectory(Update& update, Inode& directory, int change);
// kTooManyLinks unless `inode` can take another link.
Status check_room_for_link(const Inode& inode);

}  // namespace safius::fs
