#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/statements/statement.h"

namespace safius {

// Ordered by strength.
enum class Access : uint8_t { kNone = 0, kRead = 1, kWrite = 2, kOwn = 3 };

// Keeps a signed change under kMaxFrameHeaderBytes.
inline constexpr size_t kMaxRuleEdits = 16384;

// Sets one entry of the filegroup tree, or erases it if the value is empty.
struct RuleEdit {
  std::string key;
  std::string value;

  // Lets `key` act for `user` until `expires_seconds` (since 1970; 0 for no end).
  static RuleEdit add_signer(const PublicKey& key, UserId user, uint64_t expires_seconds);
  static RuleEdit remove_signer(const PublicKey& key);
  static RuleEdit set_access(FilegroupId filegroup, UserId user, Access access);
  static RuleEdit set_quota(UserId user, std::optional<uint64_t> bytes);
};

// From here on, all of an inode's blocks belong to `filegroup`, whichever they were stored under.
struct InodeMove {
  InodeNumber inode{};
  FilegroupId filegroup{};
};

// lhashd's signed change to the filegroup tree. It takes effect at storaged as a link of the chain.
struct RuleChange {
  uint64_t incarnation = 0;      // from 1, with no gaps
  Digest root;                   // of the tree after the edits
  std::vector<RuleEdit> edits;   // up to kMaxRuleEdits, applied in order
  std::vector<InodeMove> moves;  // up to kMaxCommitInodes; for the ledger, and not in the tree

  std::string encode(const SiteId& site) const;
  static Result<RuleChange> verify(const SiteId& site, const PublicKey& lhashd,
                                   const Signed& statement);
};

// The filegroup tree: which keys act for which users, and what each user may do in each filegroup.
// Both servers build it by applying the same changes in order. A change costs O(log n).
// Not thread-safe.
class Rules {
 public:
  explicit Rules(const SiteId& site);
  ~Rules();

  // The next change, for lhashd to sign. Leaves the tree as it was.
  RuleChange propose(std::vector<RuleEdit> edits);
  // kInvalid unless `change` is the next one, its edits are well formed, and they give its root.
  // Leaves the tree as it was.
  Status check(const RuleChange& change);
  // check(), and on success the change.
  Status apply(const RuleChange& change);
  // Replaces the whole tree, as from a sealed ledger.
  void restore(uint64_t incarnation, const std::vector<RuleEdit>& entries);

  std::optional<UserId> user_of(const PublicKey& signer, int64_t now_seconds) const;
  Access access(FilegroupId filegroup, UserId user) const;
  std::optional<uint64_t> quota(UserId user) const;  // in bytes

  uint64_t incarnation() const;
  // Covers the Merkle root and the incarnation. Every grant cites it.
  Digest hash() const;

 private:
  struct Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace safius
