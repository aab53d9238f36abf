#include "fs/attributes.h"

#include "fs/acl.h"
#include "fs/file_contents.h"

namespace safius::fs {
namespace {

constexpr uint64_t kStatBlockBytes = 512;

timespec timespec_of(WallTime time) { return {time.seconds, time.nanoseconds}; }

void apply(const AttributeChange& change, WallTime now, Attributes& attributes) {
  if (change.permissions) {
    attributes.mode = (attributes.mode & S_IFMT) | (*change.permissions & 07777);
  }
  attributes.uid = change.uid.value_or(attributes.uid);
  attributes.gid = change.gid.value_or(attributes.gid);
  attributes.accessed = change.accessed.value_or(attributes.accessed);
  attributes.modified = change.modified.value_or(change.size ? now : attributes.modified);
  attributes.changed = now;
}

}  // namespace

struct stat stat_of(const Inode& inode) {
  const Attributes& attributes = inode.attributes();
  struct stat status {};
  status.st_ino = raw(inode.number());
  status.st_mode = attributes.mode;
  status.st_nlink = attributes.links;
  status.st_uid = attributes.uid;
  status.st_gid = attributes.gid;
  status.st_rdev = attributes.device;
  status.st_size = static_cast<off_t>(inode.size());
  status.st_blksize = static_cast<blksize_t>(inode.record_bytes());
  status.st_blocks =
      static_cast<blkcnt_t>((inode.allocated_bytes() + kStatBlockBytes - 1) / kStatBlockBytes);
  status.st_atim = timespec_of(attributes.accessed);
  status.st_mtim = timespec_of(attributes.modified);
  status.st_ctim = timespec_of(attributes.changed);
  return status;
}

Status change_attributes(VolumeManager& manager, const Pin& pin, const AttributeChange& change,
                         WallTime now) {
  std::optional<Acl> acl;
  if (change.permissions) {
    ASSIGN(acl, Acl::of(*pin, kAccessAcl));
    if (acl) acl->set_permissions(*change.permissions);
  }
  const auto apply_all = [&](Update& update) {
    apply(change, now, pin->edit_attributes(update));
    if (acl) pin->edit_xattrs(update)[std::string(kAccessAcl)] = acl->encode();
  };

  if (change.size) {
    TRY(check_file_range(*pin, *change.size, 0));
    if (*change.size != pin->size()) return manager.resize(pin, *change.size, apply_all);
  }
  ASSIGN(Update update, manager.begin_update({&pin}, UpdateKind::kShrink));
  apply_all(update);
  return {};
}

}  // namespace safius::fs
