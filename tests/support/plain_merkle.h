#pragma once

#include <algorithm>
#include <map>
#include <string>

#include "common/ledger/merkle_hash.h"

namespace safius::testing {

// A Merkle map that hashes all its rows again for each question.
class PlainMerkle {
 public:
  using Rows = std::map<Digest, std::string>;

  explicit PlainMerkle(const SiteId& site) : hasher_(site) {}

  // An empty row stands for none.
  void set(const Digest& path, const std::string& row) {
    rows_.erase(path);
    if (!row.empty()) rows_[path] = row;
  }
  std::string row(const Digest& path) const { return rows_.contains(path) ? rows_.at(path) : ""; }
  const Rows& rows() const { return rows_; }

  Digest root() const { return hash(rows_.begin(), rows_.end()); }

  MerkleWitness witness(const Digest& path) const {
    MerkleWitness found;
    if (rows_.empty()) return found;
    Place first = rows_.begin();
    for (Place end = rows_.end(); std::next(first) != end;) {
      const auto [bit, ones] = fork(first, end);
      const bool goes_to_ones = bit_at(path, bit) == 1;
      found.branches.push_back(
          {static_cast<uint8_t>(bit), goes_to_ones ? hash(first, ones) : hash(ones, end)});
      (goes_to_ones ? first : end) = ones;
    }
    found.leaf_path = first->first;
    found.leaf_value = first->second;
    return found;
  }

 private:
  using Place = Rows::const_iterator;

  // The first bit in which the rows differ, and the first row that has it set.
  static std::pair<size_t, Place> fork(Place first, Place end) {
    const size_t bit = first_difference(first->first, std::prev(end)->first);
    return {bit, std::find_if(first, end, [&](auto& row) { return bit_at(row.first, bit) == 1; })};
  }

  Digest hash(Place first, Place end) const {
    if (first == end) return {};
    if (std::next(first) == end) return hasher_.leaf(first->first, first->second);
    const auto [bit, ones] = fork(first, end);
    return hasher_.join(bit, hash(first, ones), hash(ones, end));
  }

  MerkleHasher hasher_;
  Rows rows_;
};

}  // namespace safius::testing
