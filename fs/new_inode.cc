#include "fs/new_inode.h"

#include "fs/acl.h"
#include "fs/file_type.h"
#include "fs/inode_check.h"

namespace safius::fs {
namespace {

Status check_wanted(const NewInode& wanted) {
  if (!is_link_type(link_type_of(wanted.mode))) return fail(Errc::kInvalid, "unknown file type");
  if (!S_ISLNK(wanted.mode)) return {};
  if (wanted.target.empty()) return fail(Errc::kNotFound, "a symbolic link needs a target");
  if (wanted.target.size() > kMaxSymlinkBytes) {
    return fail(Errc::kNameTooLong, "a link's target has at most {} bytes", kMaxSymlinkBytes);
  }
  return {};
}

// A default ACL takes the place of the umask.
Status inherit_permissions(const Inode& directory, uint32_t umask, InodeMetadata& metadata) {
  uint32_t& mode = metadata.attributes.mode;
  ASSIGN(std::optional<Acl> acl, Acl::of(directory, kDefaultAcl));
  if (!acl) {
    mode &= ~(umask & 0777);
    return {};
  }
  if (S_ISDIR(mode)) metadata.xattrs.emplace(kDefaultAcl, acl->encode());
  mode &= acl->permissions() | ~0777U;
  acl->set_permissions(mode);
  if (!acl->is_minimal()) metadata.xattrs.emplace(kAccessAcl, acl->encode());
  return {};
}

void inherit_group(const Attributes& directory, const Caller& caller, Attributes& attributes) {
  constexpr uint32_t kRunsAsGroup = S_ISGID | S_IXGRP;
  if ((directory.mode & S_ISGID) == 0) return;
  attributes.gid = directory.gid;
  if (S_ISDIR(attributes.mode)) {
    attributes.mode |= S_ISGID;
  } else if ((attributes.mode & kRunsAsGroup) == kRunsAsGroup &&
             !caller.is_in_group(directory.gid) && !caller.has(Privilege::kKeepSetId)) {
    attributes.mode &= ~S_ISGID;
  }
}

}  // namespace

Result<InodeMetadata> inherit_metadata(const Inode& directory, const NewInode& wanted,
                                       const Caller& caller) {
  TRY(check_wanted(wanted));
  InodeMetadata metadata;
  Attributes& attributes = metadata.attributes;
  attributes.mode = wanted.mode & (S_IFMT | 07777);
  attributes.uid = caller.uid();
  attributes.gid = caller.gid();
  attributes.links = S_ISDIR(wanted.mode) ? 2 : 1;
  if (S_ISDIR(wanted.mode)) attributes.parent = directory.number();
  if (S_ISCHR(wanted.mode) || S_ISBLK(wanted.mode)) attributes.device = wanted.device;
  inherit_group(directory.attributes(), caller, attributes);
  if (!S_ISLNK(wanted.mode)) TRY(inherit_permissions(directory, wanted.umask, metadata));
  return metadata;
}

}  // namespace safius::fs
