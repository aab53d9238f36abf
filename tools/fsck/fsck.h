#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "common/os/env.h"
#include "nbd_volmgr/profile.h"

// Checks the i-tbl, trees, directories and the ledger against each other; see docs/fsck.md.
namespace safius::fsck {

// A report lists this many problems and this many skips, and counts the rest.
inline constexpr size_t kMaxListed = 10000;

enum class Flaw : uint8_t {
  kDanglingPointer,     // a tree has a block to which the ledger gives its inode no reference
  kWrittenOff,          // a tree has a block whose loss has been accepted
  kUnreadable,          // storaged owes a block, and does not produce it
  kMalformed,           // an inode block, a node or a directory page breaks its format
  kLeak,                // references that no tree has, and that no fileserver will free
  kAbandonedOrphan,     // a deleted file that its fileserver never came back to free
  kDanglingEntry,       // a name for an inode that is gone
  kNameless,            // an inode that no path leads to
  kWrongLinkCount,      // other than the names that it has
  kWrongParent,         // a directory whose `..` is not the directory that names it
  kWrongAllocatedSize,  // other than the records that its tree has
};

// As reports and JSON name it: "dangling-pointer".
std::string_view name_of(Flaw flaw);

struct Problem {
  Flaw flaw = Flaw::kMalformed;
  InodeNumber inode{};
  std::string filegroup;  // its name, or empty if it has been deleted
  std::string path;       // from the top of the filegroup; empty if none is known
  std::string detail;     // one printable sentence
  bool is_repaired = false;
};

struct Report {
  uint64_t filegroups = 0;
  uint64_t inodes = 0;
  uint64_t blocks = 0;          // that the trees point at
  uint64_t pending_blocks = 0;  // that a live fileserver has yet to commit or to free
  uint64_t freed_blocks = 0;
  uint64_t freed_bytes = 0;
  uint64_t found = 0;
  uint64_t repaired = 0;
  std::vector<Problem> problems;
  std::vector<std::string> skipped;  // what was not checked, and why

  bool has_damage() const { return found > repaired; }
};

struct Options {
  bool repair = false;
  // Told how many inodes have been read so far, of about how many.
  std::function<void(uint64_t done, uint64_t total)> progress;
};

// Covers every filegroup that the profile's user may read, while other fileservers go on working.
// Damage is in the report: an error means that the check itself could not be finished. Each repair
// is a commit of its own, so a run that is cut short can be repeated.
Result<Report> check(const Env& env, const Profile& profile, const Options& options = {});

// For people: a line for each problem and skip, and a summary.
std::string to_text(const Report& report);

}  // namespace safius::fsck
