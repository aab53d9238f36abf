#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "common/codec.h"
#include "common/ids.h"
#include "common/ledger/rules.h"
#include "common/result.h"
#include "common/statements/order.h"
#include "common/statements/request.h"

namespace safius {

// Distinct (inode, filegroup) pairs that one block may have, live or held.
inline constexpr size_t kMaxReferencesPerBlock = 256;

struct Reference {
  InodeNumber inode{};
  FilegroupId filegroup{};
  uint32_t count = 0;  // at least 1
  UserId charged{};    // whose store took the count from 0 to 1
  // As Holds::cover() takes them. `died` is 0 unless the reference is held.
  uint32_t born = 0;
  uint32_t died = 0;

  friend bool operator==(const Reference&, const Reference&) = default;
};

// What the ledger knows of one block. It is a pure function of the chain, so whoever has the chain
// arrives at the same bytes. Not thread-safe.
class LedgerEntry {
 public:
  // A store adds one to the count of its inode and filegroup. A free takes one from it, whoever
  // stored it; if no count or another size is there, it does nothing. Only a store can fail:
  // kInvalid for another size, kLimit for too many references. The entry is then as it was.
  //
  // For an inode that has moved, `access_where_moved` is the user's to the filegroup that it last
  // moved to. A free then does nothing unless that lets the user write. If it does, and the inode
  // has no count under the filegroup named, the free takes from the inode's first count.
  //
  // A reference that a free takes from while one of `holds` covers it is also kept as held, with
  // the highest count that it had at such a free. Nothing done to other references changes that.
  Status apply(const Operation& operation, UserId user,
               std::optional<Access> access_where_moved = {}, const Holds& holds = {});
  void adjust(AdjustmentKind kind, const Holds& holds);
  // Gives the inode and filegroup at least the count that is held for them, if there is one.
  void revive(InodeNumber inode, FilegroupId filegroup);

  // It has no reference, live or held.
  bool empty() const { return size_ == 0; }
  // It has only held references.
  bool is_held() const { return references_.empty() && !held_.empty(); }
  bool is_written_off() const { return is_written_off_; }
  // storaged must be able to produce it.
  bool is_owed() const { return !empty() && !is_written_off_; }
  uint32_t size() const { return size_; }  // 0 when empty
  // The live and the held ones, each ordered by inode, then filegroup. A pair may be in both.
  const std::vector<Reference>& references() const { return references_; }
  const std::vector<Reference>& held_references() const { return held_; }
  uint32_t count_of(InodeNumber inode, FilegroupId filegroup) const;  // live
  uint64_t total_count() const;                                       // live
  // Its first live reference, or else its first held one. It must not be empty.
  const Reference& owner() const { return is_held() ? held_.front() : references_.front(); }
  // Whether the hold with this number keeps it, if that one is still active.
  bool is_kept_by(uint32_t hold) const;

  // Equal entries have equal bytes, and read_from() accepts no others.
  void write_to(ByteWriter& writer) const;
  static Result<LedgerEntry> read_from(ByteReader& reader);
  // As a row of the ledger, where an empty entry has no bytes.
  std::string encode() const;
  static Result<LedgerEntry> decode(std::string_view row);

  friend bool operator==(const LedgerEntry&, const LedgerEntry&) = default;

 private:
  Status add(const BlockRef& block, UserId user, const Holds& holds);
  void remove(const BlockRef& block, bool has_moved, const Holds& holds);
  size_t distinct_references() const;

  uint32_t size_ = 0;
  bool is_written_off_ = false;
  std::vector<Reference> references_;
  std::vector<Reference> held_;
};

}  // namespace safius
