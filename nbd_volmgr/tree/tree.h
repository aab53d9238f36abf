#pragma once

#include <functional>
#include <optional>

#include "nbd_volmgr/tree/node_loader.h"

namespace safius {

class Transaction;

// The records around one record: a leaf, a run of holes, or a subtree that cannot be read. Valid
// until the tree's mutex is dropped.
struct Region {
  enum class Kind : uint8_t { kHoles, kLeaf, kDamaged };

  Kind kind = Kind::kHoles;
  uint64_t first = 0;
  uint64_t end = 0;
  unsigned level = 0;  // of the damaged node
  Error damage{};
  const Node* node = nullptr;  // the leaf if it is unsealed, or else it is `stored`
  StoredNode stored;

  bool has(size_t slot) const;
  Pointer pointer(size_t slot) const;
  const std::string* record(size_t slot) const;
};

// An inode's radix tree. Only the root and the paths to uncommitted changes are in memory; the rest
// is read from the block cache on each walk. Not thread-safe.
class Tree {
 public:
  Tree() = default;
  Tree(Node root, unsigned level) : root_(std::move(root)), level_(level) {}

  // Fails only if interrupted, or if storaged refuses.
  Status locate(uint64_t record, NodeLoader& loader, Region& region) const;
  // The node of `level` over `record`, brought into memory to be changed. The stored nodes that
  // it replaces are released to `transaction`.
  Result<Node*> edit(uint64_t record, unsigned level, NodeLoader& loader, const Owner& owner,
                     Transaction& transaction);

  // Drops empty nodes, and levels that are not needed.
  void prune();
  // Visits the slots of the nodes of `level` that are in memory.
  void for_each_slot(unsigned level,
                     const std::function<void(Slot&, const NodePlace&, size_t index)>& visit);

  const Node& root() const { return root_; }
  NodePlace root_place() const { return {level_, 0}; }

 private:
  Result<bool> try_locate(uint64_t record, NodeLoader& loader, Region& region) const;
  void grow_to_hold(uint64_t record);

  Node root_;
  unsigned level_ = 0;
};

}  // namespace safius
