#pragma once

#include <functional>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <vector>

#include "common/statements/request.h"
#include "lhashd/repair/inode_buckets.h"
#include "nbd_volmgr/people/lhash_line.h"

namespace safius::fsck {

// An inode's row in the i-tbl.
struct InodeRow {
  // With the numbers of repair.proto.
  enum class State : uint8_t { kAbsent, kLive, kOrphan, kAbandoned, kHidden };

  InodeNumber number{};
  State state = State::kAbsent;
  Idata idata;

  bool has_idata() const { return state != State::kAbsent && state != State::kHidden; }
};

struct LedgerReference {
  BlockRef block;  // with the filegroup under which it can be freed
  uint32_t count = 0;
  bool is_written_off = false;
  std::string charged;  // only in a LedgerBlock
};

// As much of a block's entry as the caller may see.
struct LedgerBlock {
  uint32_t size = 0;
  bool is_held = false;  // then `references` has those that are held
  bool is_written_off = false;
  std::vector<LedgerReference> references;

  // Of references from `inode`; none while it is held.
  uint64_t count_for(InodeNumber inode) const;
};

// The mounts that did not settle, as people know them.
struct Roll {
  std::vector<std::string> silent;
  std::vector<std::string> lapsed;
  std::vector<std::string> barred;
  uint64_t deleted_orphans = 0;
};

// lhashd's i-tbl and ledger, as far as the caller may read them. repair.proto has the contracts.
// Not thread-safe.
class SiteTables {
 public:
  // `lhashd` must outlive it.
  explicit SiteTables(LhashLine& lhashd) : lhashd_(lhashd) {}

  Status list_inodes(const BucketSet& buckets,
                     const std::function<Status(std::span<const InodeRow>)>& visit_page);
  Result<std::vector<InodeRow>> inodes(std::span<const InodeNumber> numbers);
  Result<InodeRow> inode(InodeNumber number);
  Result<std::set<FilegroupId>> moving_filegroups();

  // Later calls show the ledger as it is now, or newer.
  Status catch_up();
  // For a site whose storaged is away or at fault: if catch_up() fails, makes do with what lhashd
  // has from here on, and returns why.
  std::optional<Error> catch_up_if_possible();
  // From `first` on, by rising address, until `visit` returns false.
  Status list_references(const BucketSet& buckets, const Address& first,
                         const std::function<bool(const LedgerReference&)>& visit);
  Result<std::vector<LedgerBlock>> blocks(std::span<const Address> addresses);
  Result<LedgerBlock> block(const Address& address);

  Result<Roll> call_roll(const std::set<FilegroupId>& filegroups, bool bar);

 private:
  LhashLine& lhashd_;
  bool may_be_stale_ = false;
};

}  // namespace safius::fsck
