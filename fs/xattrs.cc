#include "fs/xattrs.h"

#include <linux/limits.h>
#include <sys/stat.h>

#include "common/text.h"
#include "fs/acl.h"
#include "fs/inode_check.h"

namespace safius::fs {
namespace {

bool is_acl(std::string_view name) { return name == kAccessAcl || name == kDefaultAcl; }

Failure no_such_xattr() { return fail(Errc::kNoAttribute, "no such xattr"); }

Status check_xattr_name(std::string_view name) {
  if (is_acl(name)) return {};
  for (const std::string_view prefix : {"user.", "trusted.", "security."}) {
    if (!name.starts_with(prefix)) continue;
    if (name.size() > prefix.size() && name.size() <= XATTR_NAME_MAX &&
        name.find('\0') == std::string_view::npos) {
      return {};
    }
    return fail(Errc::kInvalid, "{} cannot name an xattr", quote(name));
  }
  return fail(Errc::kUnsupported, "the namespace of the xattr {} is unknown", quote(name));
}

// The names must also fit in one listxattr(2), or nobody could find them to remove them.
Status check_room(const Xattrs& xattrs, std::string_view name, std::string_view value) {
  size_t cost = xattr_cost(name, value);
  size_t list_bytes = name.size() + 1;
  for (const auto& [other_name, other_value] : xattrs) {
    if (other_name == name) continue;
    cost += xattr_cost(other_name, other_value);
    list_bytes += other_name.size() + 1;
  }
  if (cost <= kMaxXattrBytes && list_bytes <= XATTR_LIST_MAX) return {};
  return fail(Errc::kNoSpace, "the inode has no room for this xattr; remove another");
}

Result<Acl> parse_new_acl(const Inode& inode, std::string_view name, std::string_view value) {
  if (name == kDefaultAcl && !S_ISDIR(inode.attributes().mode)) {
    return fail(Errc::kDenied, "only a directory has a default ACL");
  }
  std::optional<Acl> acl = Acl::parse(value);
  if (!acl) return fail(Errc::kInvalid, "the ACL is invalid");
  return std::move(*acl);
}

uint32_t mode_with_acl(const Attributes& attributes, const Acl& acl, const Caller& caller) {
  uint32_t mode = (attributes.mode & ~0777U) | acl.permissions();
  if ((mode & S_ISGID) != 0 && !caller.is_in_group(attributes.gid) &&
      !caller.has(Privilege::kKeepSetId)) {
    mode &= ~S_ISGID;
  }
  return mode;
}

}  // namespace

Result<std::string_view> get_xattr(const Inode& inode, std::string_view name) {
  const auto found = inode.xattrs().find(name);
  if (found == inode.xattrs().end()) {
    TRY(check_xattr_name(name));
    return no_such_xattr();
  }
  if (is_acl(name)) TRY(Acl::of(inode, name));
  if (found->second.size() > XATTR_SIZE_MAX) {
    return malformed(inode.number(), "an xattr is too large");
  }
  return found->second;
}

Result<std::string> list_xattrs(const Inode& inode, bool with_trusted) {
  std::string names;
  for (const auto& [name, value] : inode.xattrs()) {
    if (!check_xattr_name(name)) return malformed(inode.number(), "an xattr's name is invalid");
    if (with_trusted || !name.starts_with("trusted.")) names.append(name).push_back('\0');
  }
  return names;
}

Status set_xattr(VolumeManager& manager, const Pin& pin, const Caller& caller,
                 std::string_view name, std::string_view value, XattrRule rule) {
  TRY(check_xattr_name(name));
  const bool exists = pin->xattrs().contains(name);
  if (rule == XattrRule::kCreate && exists) return fail(Errc::kExists, "the xattr exists");
  if (rule == XattrRule::kReplace && !exists) return no_such_xattr();

  uint32_t mode = pin->attributes().mode;
  bool is_stored = true;
  if (is_acl(name)) {
    ASSIGN(const Acl acl, parse_new_acl(*pin, name, value));
    if (name == kAccessAcl) {
      mode = mode_with_acl(pin->attributes(), acl, caller);
      is_stored = !acl.is_minimal();
    }
  }
  if (is_stored) TRY(check_room(pin->xattrs(), name, value));

  ASSIGN(Update update, manager.begin_update({&pin}, UpdateKind::kGrow, value.size()));
  if (is_stored) {
    pin->edit_xattrs(update)[std::string(name)] = value;
  } else {
    pin->edit_xattrs(update).erase(std::string(name));
  }
  Attributes& attributes = pin->edit_attributes(update);
  attributes.mode = mode;
  attributes.changed = manager.env().clock.wall_time();
  return {};
}

Status remove_xattr(VolumeManager& manager, const Pin& pin, std::string_view name) {
  if (!pin->xattrs().contains(name)) {
    TRY(check_xattr_name(name));
    if (is_acl(name)) return {};  // as on local filesystems
    return no_such_xattr();
  }
  ASSIGN(Update update, manager.begin_update({&pin}, UpdateKind::kShrink));
  pin->edit_xattrs(update).erase(std::string(name));
  pin->edit_attributes(update).changed = manager.env().clock.wall_time();
  return {};
}

}  // namespace safius::fs
