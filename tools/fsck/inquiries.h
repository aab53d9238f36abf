#pragma once

#include <optional>
#include <string>
#include <vector>

#include "tools/fsck/examiner.h"
#include "tools/ledger/findings.h"

// What a key holder can learn from the trees, besides a whole check.
namespace safius::fsck {

// An inode's committed version. It has no key.
struct InodeFacts {
  struct Block {
    TreeBlock::Role role = TreeBlock::Role::kInode;
    Address address;
    uint32_t size = 0;
    uint64_t offset = 0;
  };

  InodeRow row;
  std::string filegroup;
  bool is_readable = false;  // or else only `blocks` and `faults` follow
  Attributes attributes;     // with no name key
  uint64_t size = 0;
  uint64_t allocated_bytes = 0;
  uint32_t record_bytes = 0;
  size_t inline_bytes = 0;
  std::vector<std::string> xattr_names;
  uint64_t block_count = 0;
  std::vector<Block> blocks;  // the first ones, each node before its children
  std::vector<std::string> faults;
};

// `operand` is as locate() takes it.
Result<InodeFacts> inspect_inode(Examiner& examiner, const std::string& operand,
                                 size_t most_blocks);

struct AffectedFile {
  InodeNumber inode{};
  std::string filegroup;
  std::string path;             // empty if none is known
  bool is_whole = false;        // its inode block is affected, and so all of it
  std::vector<Extent> ranges;   // otherwise; rising, and apart
  std::set<uint64_t> findings;  // none for a block that was written off with no finding of its own
};

// A finding's block that no file which the caller can read has now.
struct UnplacedBlock {
  enum class Reason : uint8_t { kOnlyHeld, kUnused, kNotReadable };

  Address address;
  uint64_t finding = 0;
  Reason reason = Reason::kUnused;
};

struct AffectedFiles {
  std::vector<AffectedFile> files;
  std::vector<UnplacedBlock> unplaced;
  std::vector<std::string> skipped;
};

// Those that open or accepted findings, or written-off blocks, affect.
Result<AffectedFiles> find_affected_files(Examiner& examiner);

struct TreeRuling {
  InodeNumber inode{};
  bool is_damaged = false;
  std::string explanation;               // unless there is a verdict
  std::vector<tools::Finding> findings;  // the verdict, if there is one
};

// Looks for a dangling pointer or a malformed block, and shows lhashd the way to the first. That
// discloses the inode block and the nodes on the way.
Result<TreeRuling> dispute_tree(Examiner& examiner, const std::string& operand);

}  // namespace safius::fsck
