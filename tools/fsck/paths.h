#pragma once

#include <map>
#include <set>
#include <string>

#include "tools/fsck/examiner.h"

namespace safius::fsck {

// Names inodes for people, by printable paths from the tops of their filegroups. A part that cannot
// be named is "(inode N)". Not thread-safe.
class Paths {
 public:
  // `examiner` must outlive it.
  explicit Paths(Examiner& examiner) : examiner_(examiner) {}

  Result<std::string> of_entry(InodeNumber directory, std::string_view name);
  // One path for each inode that has any. It may read every inode that `may_be_directory`.
  Result<std::map<InodeNumber, std::string>> of_inodes(
      const std::set<InodeNumber>& inodes,
      const std::function<bool(const InodeRow&)>& may_be_directory);

 private:
  // Empty for a top.
  Result<std::string> of_directory(InodeNumber directory);

  Examiner& examiner_;
  std::map<InodeNumber, std::string> directories_;
};

// "main:/a/b", or "inode 7 of main" with no path.
std::string describe_place(std::string_view filegroup, std::string_view path, InodeNumber inode);

// The inode that a person means by a number, by NAME:PATH within a share or by NAME: for a top, or
// by a path in a mount. It follows no symbolic link at the end, and does not open the inode.
Result<InodeRow> locate(Examiner& examiner, const std::string& operand);

}  // namespace safius::fsck
