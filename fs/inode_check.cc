#include "fs/inode_check.h"

#include "common/log.h"
#include "fs/file_type.h"
#include "fs/inode_shape.h"

namespace safius::fs {
namespace {

bool is_time(WallTime time) { return time.nanoseconds < 1'000'000'000; }

// These return null if all is well.
const char* problem_of_attributes(const InodeShape& inode) {
  const Attributes& attributes = inode.attributes;
  if ((attributes.mode & ~(S_IFMT | 07777)) != 0 || !is_link_type(link_type_of(attributes.mode))) {
    return "its mode is invalid";
  }
  if (attributes.uid == UINT32_MAX || attributes.gid == UINT32_MAX) return "its owner is invalid";
  if (attributes.device > UINT32_MAX) return "its device number is invalid";
  if (!is_time(attributes.accessed) || !is_time(attributes.modified) ||
      !is_time(attributes.changed)) {
    return "one of its times is invalid";
  }
  const uint32_t least = inode.is_orphan ? 0 : S_ISDIR(attributes.mode) ? 2 : 1;
  if (attributes.links < least || attributes.links > kMaxLinks) return "its link count is invalid";
  return nullptr;
}

const char* problem_of_shape(const InodeShape& inode) {
  if (inode.size > kMaxFileBytes) return "it is too large";
  switch (inode.attributes.mode & S_IFMT) {
    case S_IFREG:
      return nullptr;
    case S_IFDIR:
      if (is_rename_lock(inode.attributes.parent)) return "its parent is not an inode";
      return inode.record_bytes == kPageBytes ? nullptr : "its pages have the wrong size";
    case S_IFLNK:
      if (inode.size == 0 || inode.size > kMaxSymlinkBytes) return "its target's size is wrong";
      return nullptr;
    default:
      return inode.size == 0 ? nullptr : "it is a special file with contents";
  }
}

Result<bool> may_cross_filegroups(VolumeManager& manager, InodeNumber directory,
                                  FilegroupId filegroup, const Inode& child) {
  ASSIGN(const Filegroup inner, manager.filegroup(child.filegroup()));
  if (inner.top == child.number()) {
    return inner.kind == FilegroupKind::kShare && child.attributes().parent == directory;
  }
  // Nobody tells us when a move ends, and other writers can be let in from then on.
  ASSIGN(const Filegroup outer, manager.refresh_filegroup(filegroup));
  return outer.source == inner.id;
}

}  // namespace

const char* problem_of(const InodeShape& inode) {
  const char* const problem = problem_of_attributes(inode);
  return problem != nullptr ? problem : problem_of_shape(inode);
}

Failure malformed(InodeNumber inode, std::string_view problem) {
  Failure failure = fail(Errc::kCorrupt, "inode {} is malformed: {}", raw(inode), problem);
  log::error("{}", failure.value().message);
  return failure;
}

Result<Pin> pin_inode(VolumeManager& manager, InodeNumber inode, LockMode mode) {
  if (is_rename_lock(inode)) return fail(Errc::kStale, "there is no inode {}", raw(inode));
  ASSIGN(Pin pin, manager.pin(inode, mode));
  const InodeShape shape{pin->attributes(), pin->size(), pin->record_bytes(), pin->is_orphan()};
  if (const char* problem = problem_of(shape)) return malformed(inode, problem);
  return pin;
}

Result<Pin> pin_directory(VolumeManager& manager, InodeNumber inode, LockMode mode) {
  ASSIGN(Pin pin, pin_inode(manager, inode, mode));
  if (!S_ISDIR(pin->attributes().mode)) {
    return fail(Errc::kNotDirectory, "inode {} is not a directory", raw(inode));
  }
  return pin;
}

Status check_child(VolumeManager& manager, InodeNumber directory, FilegroupId filegroup, Link link,
                   const Inode& child) {
  if (child.is_orphan()) return malformed(directory, "an entry names a deleted inode");
  if (link_type_of(child.attributes().mode) != link.type) {
    return malformed(directory, "an entry's type is not that of its inode");
  }
  // With one parent for each directory, no path can come back to where it has been.
  if (link.type == kDirectoryType && child.attributes().parent != directory) {
    return malformed(directory, "an entry names a directory that has another parent");
  }
  if (child.filegroup() == filegroup) return {};
  // Otherwise a writer of one filegroup could have us unlink or expose a file of another.
  ASSIGN(const bool is_allowed, may_cross_filegroups(manager, directory, filegroup, child));
  if (!is_allowed) return malformed(directory, "an entry names an inode of another filegroup");
  return {};
}

}  // namespace safius::fs
