#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "common/codec.h"
#include "common/ids.h"
#include "common/ledger/rules.h"
#include "common/result.h"
#include "common/statements/request.h"

namespace safius {

// Distinct (inode, filegroup) pairs that may refer to one block.
inline constexpr size_t kMaxReferencesPerBlock = 256;

struct Reference {
  InodeNumber inode{};
  FilegroupId filegroup{};
  uint32_t count = 0;  // at least 1
  UserId charged{};    // whose store took the count from 0 to 1

  friend bool operator==(const Reference&, const Reference&) = default;
};

// What the ledger knows of one block. It is a pure function of the granted operations on that
// block and the rule changes, in chain order, so whoever has the chain arrives at the same bytes.
// Not thread-safe.
class LedgerEntry {
 public:
  // A store adds one to the count of its inode and filegroup. A free takes one from it, whoever
  // stored it; if no count or another size is there, it does nothing. Only a store can fail:
  // kInvalid for another size, kLimit for too many references. The entry is then as it was.
  //
  // For an inode that has moved, `access_where_moved` is the user's to the filegroup that it last
  // moved to. A free then does nothing unless that lets the user write. If it does, and the inode
  // has no count under the filegroup named, the free takes from the inode's first count.
  Status apply(const Operation& operation, UserId user,
               std::optional<Access> access_where_moved = {});

  bool empty() const { return references_.empty(); }
  uint32_t size() const { return size_; }  // 0 when empty
  // Ordered by inode, then filegroup.
  const std::vector<Reference>& references() const { return references_; }
  uint64_t total_count() const;

  // Equal entries have equal bytes, and read_from() accepts no others.
  void write_to(ByteWriter& writer) const;
  static Result<LedgerEntry> read_from(ByteReader& reader);

  friend bool operator==(const LedgerEntry&, const LedgerEntry&) = default;

 private:
  Status add(const BlockRef& block, UserId user);
  void remove(const BlockRef& block, bool has_moved);

  uint32_t size_ = 0;
  std::vector<Reference> references_;
};

}  // namespace safius
