#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <span>
#include <string>
#include <vector>

#include "common/ledger/draft.h"
#include "common/os/database.h"

namespace safius {

// The hash and the number of the rows whose paths start alike.
struct Subtree {
  Digest hash;
  uint64_t rows = 0;
};

// One Merkle map of the ledger in a Database, as it was at construction, with a draft's rows on
// top.
//
// Only the upper levels are stored: each hexadecimal prefix of over 64 rows has a node with its 16
// subtrees, and a smaller one is hashed from its rows. So a change costs O(log n), and the nodes
// take at most 10 bytes for each row. Not thread-safe.
class StoredTree {
 public:
  // `top` is the whole map without the draft, which must outlive this object and stand still.
  StoredTree(Database& database, const SiteId& site, LedgerTree tree, const Subtree& top,
             const LedgerDraft& draft);

  static std::string row_key(const RowName& name);

  // Hashes the draft's changes in, and returns the whole map. Comes once, before the other calls.
  Result<Subtree> rehash();
  // Adds the changed rows and nodes.
  void write_to(WriteBatch& batch) const;

  // Of the rows whose paths agree with `path` in their first `bits`.
  Result<Digest> hash_under(const Digest& path, size_t bits);
  Result<MerkleWitness> witness(const Digest& path);

 private:
  struct Change {
    const Digest* path;
    const std::string* row;
  };
  struct Leaf {
    Digest path;
    Digest hash;
    std::string row;
  };
  using Node = std::array<Subtree, 16>;

  std::string node_key(const Digest& path, size_t digits) const;
  Result<Node> read_node(const Digest& path, size_t digits);
  void set_node(const Digest& path, size_t digits, const Node& node);
  Result<std::vector<Leaf>> leaves_under(const Digest& path, size_t digits);
  Result<Subtree> update(size_t digits, const Subtree& before, std::span<const Change> changes);
  Subtree build(size_t digits, std::span<const Leaf> leaves);
  Subtree fold(size_t bit, std::span<const Subtree> parts) const;
  Digest hash_of(std::span<const Leaf> leaves) const;

  Database::Cursor cursor_;
  Database& database_;
  const MerkleHasher hasher_;
  const LedgerTree tree_;
  Subtree top_;
  std::vector<Change> changes_;               // by path
  std::map<std::string, std::string> nodes_;  // changed; an empty one is erased
};

}  // namespace safius
