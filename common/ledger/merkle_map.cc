#include "common/ledger/merkle_map.h"

#include <array>
#include <string>

namespace safius {

struct MerkleMap::Node {
  Digest hash;

  // A branch: the paths below agree before `bit`, and each is in the child that `bit` selects.
  std::array<std::shared_ptr<const Node>, 2> children;
  uint8_t bit = 0;

  // A leaf.
  Digest path;
  std::string value;

  bool is_leaf() const { return children[0] == nullptr; }
};

namespace {

using Node = MerkleMap::Node;
using NodePointer = std::shared_ptr<const Node>;

NodePointer make_leaf(const MerkleHasher& hasher, const Digest& path, std::string_view value) {
  return std::make_shared<Node>(
      Node{.hash = hasher.leaf(path, value), .path = path, .value = std::string(value)});
}

// `child` goes on `side`, and `sibling` on the other.
NodePointer make_branch(const MerkleHasher& hasher, size_t bit, size_t side, NodePointer child,
                        NodePointer sibling) {
  auto branch = std::make_shared<Node>();
  branch->bit = static_cast<uint8_t>(bit);
  branch->children[side] = std::move(child);
  branch->children[1 - side] = std::move(sibling);
  branch->hash = hasher.join(bit, branch->children[0]->hash, branch->children[1]->hash);
  return branch;
}

// The only leaf that could have `path`.
const Node& nearest_leaf(const Node& top, const Digest& path) {
  const Node* node = &top;
  while (!node->is_leaf()) node = node->children[bit_at(path, node->bit)].get();
  return *node;
}

// `fork` is the first bit at which `leaf` differs from its nearest leaf.
NodePointer with_leaf(const MerkleHasher& hasher, const NodePointer& node, const NodePointer& leaf,
                      size_t fork) {
  if (node->is_leaf() || node->bit > fork) {
    if (fork == kPathBits) return leaf;
    return make_branch(hasher, fork, bit_at(leaf->path, fork), leaf, node);
  }
  const size_t side = bit_at(leaf->path, node->bit);
  return make_branch(hasher, node->bit, side, with_leaf(hasher, node->children[side], leaf, fork),
                     node->children[1 - side]);
}

// `path` must be present.
NodePointer without_leaf(const MerkleHasher& hasher, const Node& node, const Digest& path) {
  if (node.is_leaf()) return nullptr;
  const size_t side = bit_at(path, node.bit);
  NodePointer rest = without_leaf(hasher, *node.children[side], path);
  if (!rest) return node.children[1 - side];
  return make_branch(hasher, node.bit, side, std::move(rest), node.children[1 - side]);
}

}  // namespace

std::optional<std::string_view> MerkleMap::find(std::string_view key) const {
  if (!root_) return std::nullopt;
  const Digest path = hasher_.path(key);
  const Node& leaf = nearest_leaf(*root_, path);
  if (leaf.path != path) return std::nullopt;
  return leaf.value;
}

void MerkleMap::set(std::string_view key, std::string_view value) {
  const Digest path = hasher_.path(key);
  const NodePointer leaf = make_leaf(hasher_, path, value);
  if (!root_) {
    root_ = leaf;
    return;
  }
  root_ = with_leaf(hasher_, root_, leaf, first_difference(path, nearest_leaf(*root_, path).path));
}

void MerkleMap::erase(std::string_view key) {
  const Digest path = hasher_.path(key);
  if (root_ && nearest_leaf(*root_, path).path == path) root_ = without_leaf(hasher_, *root_, path);
}

Digest MerkleMap::root() const { return root_ ? root_->hash : Digest{}; }

}  // namespace safius
