#pragma once

#include <memory>
#include <optional>
#include <string_view>

#include "common/ledger/merkle_hash.h"

namespace safius {

// A map of byte strings whose root hash depends on its contents alone, not on their history.
//
// It is a binary trie over the hashes of the keys, with a branch only where two of them first
// differ. A key's bits choose one way down, so the siblings on that way show either the key's entry
// or that it has none. Every operation takes O(log n).
//
// A copy takes O(1) and shares its nodes, which never change. One object is not thread-safe.
class MerkleMap {
 public:
  explicit MerkleMap(const SiteId& site) : hasher_(site) {}

  // The view lasts until this map next changes.
  std::optional<std::string_view> find(std::string_view key) const;
  void set(std::string_view key, std::string_view value);
  void erase(std::string_view key);

  Digest root() const;  // zeros for an empty map

  struct Node;

 private:
  MerkleHasher hasher_;
  std::shared_ptr<const Node> root_;
};

}  // namespace safius
