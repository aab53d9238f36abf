#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "common/codec.h"
#include "common/ids.h"
#include "common/result.h"

// The hashes of a Merkle map: a binary trie over 256-bit paths, with a branch only where two of
// them first differ. An empty map, or part of one, hashes to zeros.
namespace safius {

inline constexpr size_t kPathBits = 8 * Digest::kSize;

// The byte after the preamble in each kind of hash that goes into a Merkle tree.
enum class MerkleTag : uint8_t { kPath = 0, kLeaf = 1, kBranch = 2, kRules = 3 };

inline size_t bit_at(const Digest& path, size_t bit) {
  return path.bytes[bit / 8] >> (7 - bit % 8) & 1;
}
// kPathBits if they are equal.
size_t first_difference(const Digest& a, const Digest& b);

// Immutable.
class MerkleHasher {
 public:
  explicit MerkleHasher(const SiteId& site);

  Digest path(std::string_view key) const;
  Digest leaf(const Digest& path, std::string_view value) const;
  // Of two parts whose paths agree before `bit`. Either may be empty.
  Digest join(size_t bit, const Digest& zero_side, const Digest& one_side) const;

 private:
  std::string preamble_;
};

// The one way down a map that a path picks. It shows the path's value, or that it has none.
struct MerkleWitness {
  struct Branch {
    uint8_t bit = 0;
    Digest sibling;
  };

  std::vector<Branch> branches;  // from the root down
  Digest leaf_path;              // zeros in an empty map
  std::string leaf_value;        // empty in an empty map

  // The value at `path`, empty if there is none. kInvalid unless the way leads to `root`.
  Result<std::string> check(const MerkleHasher& hasher, const Digest& root,
                            const Digest& path) const;
  void write_to(ByteWriter& writer) const;
  static MerkleWitness read_from(ByteReader& reader);
};

}  // namespace safius
