#include "fs/acl.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include <bit>
#include <cstring>

#include "fs/inode_check.h"

namespace safius::fs {

std::optional<Acl> Acl::parse(std::string_view value) {
  posix_acl_xattr_header header{};
  posix_acl_xattr_entry entry{};
  if (value.size() > kMaxBytes || value.size() % sizeof(entry) != sizeof(header)) {
    return std::nullopt;
  }
  std::memcpy(&header, value.data(), sizeof(header));
  if (le32toh(header.a_version) != POSIX_ACL_XATTR_VERSION) return std::nullopt;

  Acl acl;
  for (size_t at = sizeof(header); at < value.size(); at += sizeof(entry)) {
    std::memcpy(&entry, value.data() + at, sizeof(entry));
    acl.entries_.push_back({le16toh(entry.e_tag), le16toh(entry.e_perm), le32toh(entry.e_id)});
  }
  if (!acl.is_valid()) return std::nullopt;
  return acl;
}

Result<std::optional<Acl>> Acl::of(const Inode& inode, std::string_view name) {
  const auto found = inode.xattrs().find(name);
  if (found == inode.xattrs().end()) return std::nullopt;
  std::optional<Acl> acl = parse(found->second);
  if (!acl) return malformed(inode.number(), "its ACL is invalid");
  return acl;
}

// Each tag is one bit, and the tags' order by value is the order that entries must have.
bool Acl::is_valid() const {
  constexpr unsigned kNamed = ACL_USER | ACL_GROUP;
  constexpr unsigned kRequired = ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER;
  unsigned seen = 0;
  unsigned last = 0;
  for (const Entry& entry : entries_) {
    const bool is_named = (entry.tag & kNamed) != 0;
    if (!std::has_single_bit(entry.tag) || entry.tag > ACL_OTHER || entry.permissions > 7 ||
        entry.tag < last || (is_named ? entry.id == UINT32_MAX : entry.tag == last)) {
      return false;
    }
    last = entry.tag;
    seen |= entry.tag;
  }
  return (seen & kRequired) == kRequired && ((seen & kNamed) == 0 || (seen & ACL_MASK) != 0);
}

std::string Acl::encode() const {
  const posix_acl_xattr_header header{htole32(POSIX_ACL_XATTR_VERSION)};
  std::string value(reinterpret_cast<const char*>(&header), sizeof(header));
  for (const Entry& entry : entries_) {
    const posix_acl_xattr_entry encoded{htole16(entry.tag), htole16(entry.permissions),
                                        htole32(entry.id)};
    value.append(reinterpret_cast<const char*>(&encoded), sizeof(encoded));
  }
  return value;
}

uint32_t Acl::permissions() const {
  return uint32_t{entries_.front().permissions} << 6 |
         uint32_t{entries_[group_class()].permissions} << 3 | entries_.back().permissions;
}

void Acl::set_permissions(uint32_t mode) {
  entries_.front().permissions = mode >> 6 & 7;
  entries_[group_class()].permissions = mode >> 3 & 7;
  entries_.back().permissions = mode & 7;
}

}  // namespace safius::fs
