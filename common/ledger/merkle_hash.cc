#include "common/ledger/merkle_hash.h"

#include <bit>

#include "common/crypto/hash.h"
#include "common/statements/statement.h"

namespace safius {

size_t first_difference(const Digest& a, const Digest& b) {
  for (size_t i = 0; i < Digest::kSize; ++i) {
    const auto differing = static_cast<uint8_t>(a.bytes[i] ^ b.bytes[i]);
    if (differing != 0) return 8 * i + std::countl_zero(differing);
  }
  return kPathBits;
}

MerkleHasher::MerkleHasher(const SiteId& site)
    : preamble_(start_layout(Kind::kMerkle, site).take()) {}

Digest MerkleHasher::path(std::string_view key) const {
  const std::array tag{raw(MerkleTag::kPath)};
  return sha256({bytes_of(preamble_), tag, bytes_of(key)});
}

Digest MerkleHasher::leaf(const Digest& path, std::string_view value) const {
  const std::array tag{raw(MerkleTag::kLeaf)};
  return sha256({bytes_of(preamble_), tag, path.view(), bytes_of(value)});
}

Digest MerkleHasher::join(size_t bit, const Digest& zero_side, const Digest& one_side) const {
  if (zero_side == Digest{}) return one_side;
  if (one_side == Digest{}) return zero_side;
  const std::array tag{raw(MerkleTag::kBranch), static_cast<uint8_t>(bit)};
  return sha256({bytes_of(preamble_), tag, zero_side.view(), one_side.view()});
}

Result<std::string> MerkleWitness::check(const MerkleHasher& hasher, const Digest& root,
                                         const Digest& path) const {
  bool valid = !leaf_value.empty() || (branches.empty() && leaf_path == Digest{});
  Digest hash = leaf_value.empty() ? Digest{} : hasher.leaf(leaf_path, leaf_value);
  for (auto branch = branches.rbegin(); branch != branches.rend(); ++branch) {
    valid = valid && branch->sibling != Digest{};
    hash = bit_at(path, branch->bit) == 0 ? hasher.join(branch->bit, hash, branch->sibling)
                                          : hasher.join(branch->bit, branch->sibling, hash);
  }
  if (!valid || hash != root) {
    return fail(Errc::kInvalid, "a Merkle path does not lead to the signed root");
  }
  return leaf_path == path ? leaf_value : std::string();
}

void MerkleWitness::write_to(ByteWriter& writer) const {
  writer.put(static_cast<uint32_t>(branches.size()));
  for (const Branch& branch : branches) writer.put(branch.bit).put(branch.sibling);
  writer.put(leaf_path).put_sized(leaf_value);
}

MerkleWitness MerkleWitness::read_from(ByteReader& reader) {
  MerkleWitness witness;
  witness.branches.resize(reader.get_count(1 + Digest::kSize, kPathBits));
  for (Branch& branch : witness.branches) branch = {reader.get<uint8_t>(), reader.get<Digest>()};
  witness.leaf_path = reader.get<Digest>();
  witness.leaf_value = reader.get_sized();
  return witness;
}

}  // namespace safius
