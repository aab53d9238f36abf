#include "fs/sharing.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>
#include <filesystem>

#include "common/text.h"
#include "fs/fuse/control.h"
#include "fs/fuse/mount_table.h"
#include "fs/inode_check.h"
#include "fs/tree_move.h"

namespace safius {
namespace {

// What a path names, in the terms of the volume manager.
struct SharedPath {
  std::filesystem::path path;  // with no symbolic links
  InodeNumber inode{};
  bool is_directory = false;
};

Result<struct stat> status_of_path(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) return fail_errno(errno, "cannot find " + quote(path));
  return status;
}

Failure not_in_a_mount(const std::string& path) {
  return fail(Errc::kInvalid, "{} is not in a SAFIUS mount; mount the filesystem first",
              quote(path));
}

Status check_site_of_path(const std::string& path, const SiteId& site) {
  std::array<char, 2 * SiteId::kSize> answer{};
  const ssize_t size = getxattr(path.c_str(), fs::kSiteXattr, answer.data(), answer.size());
  if (size < 0) return not_in_a_mount(path);
  if (std::string_view(answer.data(), size) == site.hex()) return {};
  return fail(Errc::kInvalid, "{} is in a mount of another site; use a profile of that site",
              quote(path));
}

// Other fileservers cannot see an inode that the mount has made until it commits.
Status commit_mount_of(const std::string& path) {
  const int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK);
  if (descriptor < 0) return fail_errno(errno, "cannot open " + quote(path));
  const int error = fsync(descriptor) == 0 ? 0 : errno;
  close(descriptor);
  return error == 0 ? Status() : fail_errno(error, "cannot sync " + quote(path));
}

Result<SharedPath> resolve_shared_path(const std::string& path, const SiteId& site) {
  std::error_code error;
  const std::filesystem::path resolved = std::filesystem::canonical(path, error);
  if (error) return fail_errno(error.value(), "cannot find " + quote(path));
  TRY(check_site_of_path(resolved, site));
  ASSIGN(const struct stat status, status_of_path(resolved));
  if (!S_ISDIR(status.st_mode) && !S_ISREG(status.st_mode)) {
    return fail(Errc::kInvalid, "{} is neither a directory nor a regular file", quote(path));
  }
  TRY(commit_mount_of(resolved));
  return SharedPath{resolved, InodeNumber{status.st_ino}, S_ISDIR(status.st_mode)};
}

// The share, if an earlier try registered it and did not get to move its top.
Result<std::optional<Filegroup>> find_begun_share(VolumeManager& manager, const std::string& name,
                                                  InodeNumber top) {
  const Result<Filegroup> found = manager.find_filegroup(name);
  if (!found && found.error().code == Errc::kNotFound) return std::nullopt;
  if (!found && found.error().code != Errc::kDenied) return Failure(found.error());
  if (found && found->top == top) return *found;
  return fail(Errc::kExists, "a share or volume named {} exists; choose another name", quote(name));
}

// Makes every check that can refuse, then registers the share and commits the move of its top.
Result<Filegroup> start_share(const fs::Names& names, const std::string& name,
                              const SharedPath& top, const Filegroup& source) {
  VolumeManager& manager = names.manager();
  if (source.source != FilegroupId{}) {
    return fail(Errc::kBusy, "{} is in the share {}, which is not complete; finish that one first",
                quote(top.path.string()), quote(source.name));
  }
  TRY(manager.check_writable(source.id));
  ASSIGN(std::optional<Filegroup> share, find_begun_share(manager, name, top.inode));
  if (top.is_directory) TRY(fs::check_links_stay_inside(names, top.inode, source.id));

  TRY(check_site_of_path(top.path.parent_path(), manager.site()));
  ASSIGN(const struct stat parent, status_of_path(top.path.parent_path()));
  {
    ASSIGN(const fs::PinnedEntry entry,
           names.look_up({InodeNumber{parent.st_ino}, top.path.filename().string()},
                         LockMode::kShared, LockMode::kExclusive));
    const Pin& child = entry.child;
    if (!child || child->number() != top.inode || child->filegroup() != source.id) {
      return fail(Errc::kStale, "{} has just changed; try again", quote(top.path.string()));
    }
    if (!top.is_directory && child->attributes().links > 1) {
      return fail(Errc::kCrossDevice,
                  "{} has other hard links, and a file can be in one share only; share a copy",
                  quote(top.path.string()));
    }
    if (!share) {
      ASSIGN(share, manager.begin_move(name, top.inode, source.id));
    }
    ASSIGN(Update update, manager.begin_update({&child}, UpdateKind::kShrink));
    TRY(manager.move_inode(update, child, share->id));
    child->edit_attributes(update).parent = entry.directory->number();
  }
  TRY(manager.flush());
  return *share;
}

Result<Filegroup> filegroup_of_inode(VolumeManager& manager, InodeNumber inode) {
  ASSIGN(const Pin pin, fs::pin_inode(manager, inode, LockMode::kShared));
  return manager.refresh_filegroup(pin->filegroup());
}

}  // namespace

Result<Filegroup> create_share(VolumeManager& manager, const std::string& name,
                               const std::string& path,
                               const std::function<void(uint64_t)>& on_progress) {
  TRY(check_name("share", name));
  ASSIGN(const SharedPath top, resolve_shared_path(path, manager.site()));
  const fs::Names names(manager, InodeNumber{});
  uint64_t moved = 0;
  const auto on_moved = [&] {
    if (on_progress) on_progress(++moved);
  };

  ASSIGN(Filegroup share, filegroup_of_inode(manager, top.inode));
  if (share.top != top.inode) {
    ASSIGN(share, start_share(names, name, top, share));
    on_moved();
  } else if (share.source == FilegroupId{}) {
    return fail(Errc::kExists, "{} is already the share {}", quote(path), quote(share.name));
  } else if (share.name != name) {
    return fail(Errc::kExists, "{} is already becoming the share {}; give that name to finish it",
                quote(path), quote(share.name));
  }

  Status finished = top.is_directory ? fs::move_tree(names, share, on_moved) : Status();
  if (finished) finished = manager.finish_move(share.id);
  if (!finished) {
    return fail(finished.error().code, "{}; the share {} is not complete until this is run again",
                finished.error().message, quote(name));
  }
  return manager.filegroup(share.id);
}

Result<std::string> profile_of_mount(const std::string& path) {
  ASSIGN(const struct stat status, status_of_path(path));
  ASSIGN(const std::optional<std::string> source, fs::source_of_mount(status.st_dev));
  if (!source) return not_in_a_mount(path);
  return *source;
}

}  // namespace safius
