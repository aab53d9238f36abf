#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "nbd_volmgr/inode.h"

namespace safius::fs {

inline constexpr std::string_view kAccessAcl = "system.posix_acl_access";
inline constexpr std::string_view kDefaultAcl = "system.posix_acl_default";

// A valid POSIX access control list. The kernel enforces it; this keeps it in step with the mode.
class Acl {
 public:
  // The kernel reads no more than a page of it.
  static constexpr size_t kMaxBytes = 4096;

  // From the value of an xattr, in Linux's layout. Empty if that is not a valid ACL.
  static std::optional<Acl> parse(std::string_view value);
  // Empty if `inode` has no xattr `name`, and kCorrupt if it is not a valid ACL.
  static Result<std::optional<Acl>> of(const Inode& inode, std::string_view name);
  std::string encode() const;

  // The nine permission bits that it stands for.
  uint32_t permissions() const;
  void set_permissions(uint32_t mode);
  // Whether those bits say it all.
  bool is_minimal() const { return entries_.size() == 3; }

 private:
  struct Entry {
    uint16_t tag;
    uint16_t permissions;
    uint32_t id;
  };

  bool is_valid() const;
  // The mask, or the owning group's entry if there is none.
  size_t group_class() const { return entries_.size() - 2; }

  std::vector<Entry> entries_;
};

}  // namespace safius::fs
