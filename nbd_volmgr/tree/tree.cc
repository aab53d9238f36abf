#include "nbd_volmgr/tree/tree.h"

#include <utility>

#include "nbd_volmgr/commit/transaction.h"

namespace safius {
namespace {

constexpr size_t kUnsealedNodeBytes = kFanout * sizeof(Slot);

void set_region(Region& region, Region::Kind kind, uint64_t first, uint64_t end) {
  region.kind = kind;
  region.first = first;
  region.end = end;
}

void prune_below(Node& node) {
  for (Slot& slot : node.slots) {
    if (!slot.node) continue;
    prune_below(*slot.node);
    if (slot.node->slots.empty()) slot.node.reset();
  }
  node.drop_trailing_holes();
}

void visit_below(Node& node, const NodePlace& place, unsigned level,
                 const std::function<void(Slot&, const NodePlace&, size_t)>& visit) {
  for (size_t i = 0; i < node.slots.size(); ++i) {
    if (place.level == level) {
      visit(node.slots[i], place, i);
    } else if (node.slots[i].node) {
      visit_below(*node.slots[i].node, place.child(i), level, visit);
    }
  }
}

}  // namespace

bool Region::has(size_t slot) const {
  if (node == nullptr) return stored.has(slot);
  return slot < node->slots.size() && !node->slots[slot].is_hole();
}

Pointer Region::pointer(size_t slot) const {
  if (node == nullptr) return stored.pointer(slot);
  return slot < node->slots.size() ? node->slots[slot].pointer : Pointer{};
}

const std::string* Region::record(size_t slot) const {
  return node != nullptr && slot < node->slots.size() ? node->slots[slot].record.get() : nullptr;
}

Status Tree::locate(uint64_t record, NodeLoader& loader, Region& region) const {
  while (true) {
    ASSIGN(const bool found, try_locate(record, loader, region));
    if (found) return {};
  }
}

Result<bool> Tree::try_locate(uint64_t record, NodeLoader& loader, Region& region) const {
  NodePlace place = root_place();
  if (record >= place.end_record()) {
    set_region(region, Region::Kind::kHoles, place.end_record(), UINT64_MAX);
    return true;
  }
  // `region` stands for each node on the way down.
  region.node = &root_;
  while (place.level > 0) {
    const size_t slot = place.slot_of(record);
    if (!region.has(slot)) {
      size_t first = slot;
      size_t end = slot + 1;
      while (first > 0 && !region.has(first - 1)) --first;
      while (end < kFanout && !region.has(end)) ++end;
      set_region(region, Region::Kind::kHoles, place.start_of(first), place.start_of(end));
      return true;
    }
    const Pointer pointer = region.pointer(slot);
    region.node = pointer ? nullptr : region.node->slots[slot].node.get();
    place = place.child(slot);
    if (!pointer) continue;

    Result<bool> opened = loader.open(pointer, place, region.stored);
    if (opened && *opened) continue;
    if (opened || opened.error().code != Errc::kCorrupt) return opened;
    set_region(region, Region::Kind::kDamaged, place.first_record, place.end_record());
    region.level = place.level;
    region.damage = std::move(opened.error());
    return true;
  }
  set_region(region, Region::Kind::kLeaf, place.first_record, place.end_record());
  return true;
}

void Tree::grow_to_hold(uint64_t record) {
  while (record >= root_place().end_record()) {
    INVARIANT(level_ < kMaxLevel);
    if (!root_.slots.empty()) {
      auto below = std::make_unique<Node>(std::exchange(root_, {}));
      root_.slot(0).node = std::move(below);
    }
    ++level_;
  }
}

Result<Node*> Tree::edit(uint64_t record, unsigned level, NodeLoader& loader, const Owner& owner,
                         Transaction& transaction) {
  grow_to_hold(record);
  Node* node = &root_;
  NodePlace place = root_place();
  while (place.level > level) {
    Slot& slot = node->slot(place.slot_of(record));
    place = place.child(place.slot_of(record));
    if (slot.pointer) {
      StoredNode stored;
      ASSIGN(const bool opened, loader.open(slot.pointer, place, stored));
      if (!opened) {
        node = &root_;
        place = root_place();
        continue;
      }
      slot.node = std::make_unique<Node>(stored.to_node());
      transaction.release(owner, std::exchange(slot.pointer, {}));
      transaction.charge(kUnsealedNodeBytes);
    } else if (!slot.node) {
      slot.node = std::make_unique<Node>();
      transaction.charge(kUnsealedNodeBytes);
    }
    node = slot.node.get();
  }
  return node;
}

void Tree::prune() {
  prune_below(root_);
  if (root_.slots.empty()) level_ = 0;
  while (level_ > 0 && root_.slots.size() == 1 && root_.slots[0].node) {
    const std::unique_ptr<Node> only = std::move(root_.slots[0].node);
    root_ = std::move(*only);
    --level_;
  }
}

void Tree::for_each_slot(unsigned level,
                         const std::function<void(Slot&, const NodePlace&, size_t)>& visit) {
  if (level <= level_) visit_below(root_, root_place(), level, visit);
}

}  // namespace safius
