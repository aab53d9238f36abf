#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "common/statements/statement.h"

namespace safius {

enum class InodeState : uint8_t {
  kLive = 1,
  kOrphan = 2,  // has no name; only the committing mount may use it, and must delete it in the end
  kDeleted = 3,
};

// The new incarnation is one more than the old.
struct InodeChange {
  InodeNumber inode{};
  InodeState state = InodeState::kLive;
  FilegroupId filegroup{};
  uint64_t old_incarnation = 0;  // 0 for a new inode
  Address old_address;           // zeros for a new inode
  Address new_address;           // zeros if deleted
  uint32_t new_size = 0;         // 0 if deleted

  friend bool operator==(const InodeChange&, const InodeChange&) = default;
};

// A fileserver's signed order to move inodes to new blocks, all or none.
struct Commit {
  UserId user{};
  PublicKey signer;
  Nonce nonce;
  uint64_t txid = 0;                 // from 1, with no gaps
  std::vector<Digest> grants;        // of the receipts that travel with it, in order
  std::vector<InodeChange> changes;  // up to kMaxCommitInodes, by rising inode number

  std::string encode(const SiteId& site) const;
  // Checks the layout, the order of the changes, and that `signer` signed it.
  static Result<Commit> verify(const SiteId& site, const Signed& statement);
};

}  // namespace safius
