#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>

#include "common/ledger/stored_tree.h"

namespace safius {

// One round of pruning takes links until their weights reach this, which bounds its memory.
inline constexpr size_t kPruneRoundWeight = 1 << 18;

// A draft with its hashes worked out. Not thread-safe.
class HashedDraft {
 public:
  const LedgerRoots& roots() const { return roots_; }
  const std::map<RowName, LedgerDraft::Row>& rows() const { return draft_.rows(); }
  // As StoredTree has them.
  Result<Digest> hash_under(const RowName& name, size_t bits);
  Result<MerkleWitness> witness(const RowName& name);

 private:
  friend class SealedLedger;
  explicit HashedDraft(LedgerDraft draft) : draft_(std::move(draft)) {}
  StoredTree& tree(LedgerTree which) { return *trees_[raw(which) - 1]; }

  LedgerDraft draft_;
  std::array<std::optional<StoredTree>, 2> trees_;
  std::array<Subtree, 2> tops_;
  LedgerRoots roots_;
};

// The ledger as of a countersigned seal, on disk. Each server has one.
//
// Any number of threads may read while one commits. A scan sees one state, and separate calls may
// see different ones. Drafts, hashed or not, are good only until the next commit, and must not
// outlive the ledger. After a failed commit, it must be opened again before it takes another.
class SealedLedger {
 public:
  // Each returns whether to go on.
  using RowVisitor = std::function<Result<bool>(const Digest& path, std::string_view row)>;
  using HeldVisitor = std::function<Result<bool>(const Address&, uint32_t born, uint32_t died)>;

  // Makes an empty one if there is none. kCorrupt if it is damaged, or was left half filled, and
  // kUnsupported if its seal has another format version.
  static Result<std::unique_ptr<SealedLedger>> open(Disk& disk, const std::string& directory,
                                                    const ServerKeys& keys);

  Seal seal() const;
  std::string countersigned() const;  // empty at the start of the chain

  // Empty if there is none.
  Result<std::string> row(const RowName& name);
  // In order of path, from `from` on.
  Status scan(const RowName& from, const RowVisitor& visit);
  // The held references that died at `least_died` or later. A block may come more than once.
  Status scan_held(uint32_t least_died, const HeldVisitor& visit);
  // The database's own rows as they are now, for making a copy of it.
  std::unique_ptr<Database::Cursor> cut() { return std::make_unique<Database::Cursor>(*database_); }

  // Also the way to read entries and facts.
  LedgerDraft draft();
  // Also the way to witness the sealed rows, with an empty draft.
  Result<std::unique_ptr<HashedDraft>> hash(LedgerDraft draft);
  // Durable on return. kInvalid unless both servers signed the draft's roots.
  Status commit(HashedDraft& draft, const std::string& countersigned_seal);
  // For filling a ledger from elsewhere in bounded memory. It is half filled until commit().
  Status commit_part(HashedDraft& draft);

 private:
  SealedLedger(std::unique_ptr<Database> database, const ServerKeys& keys)
      : database_(std::move(database)), keys_(keys) {}
  Status write(HashedDraft& draft, const std::string& countersigned_seal, Durability durability);

  const std::unique_ptr<Database> database_;
  const ServerKeys keys_;
  mutable std::mutex mutex_;
  std::array<Subtree, 2> tops_;
  Seal seal_;
  std::string countersigned_;
};

}  // namespace safius
