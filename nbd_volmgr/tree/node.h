#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "nbd_volmgr/blocks/pointer.h"

// The nodes of an inode's radix tree. A node of level 0, a leaf, points at records; any other
// points at nodes one level down.
namespace safius {

inline constexpr unsigned kFanoutBits = 7;
inline constexpr size_t kFanout = size_t{1} << kFanoutBits;
inline constexpr unsigned kMaxLevel = 5;  // reaches kMaxFileBytes with the smallest records

// A node names its own place. So no writer can use one subtree many times over, which would make a
// few blocks look like a tree that takes years to walk.
struct NodePlace {
  unsigned level = 0;
  uint64_t first_record = 0;

  uint64_t records_per_slot() const { return uint64_t{1} << (kFanoutBits * level); }
  uint64_t start_of(size_t slot) const { return first_record + slot * records_per_slot(); }
  uint64_t end_record() const { return start_of(kFanout); }
  size_t slot_of(uint64_t record) const { return (record - first_record) >> (kFanoutBits * level); }
  NodePlace child(size_t slot) const { return {level - 1, start_of(slot)}; }
};

struct Node;

// At most one of the three is set; none for a hole.
struct Slot {
  Pointer pointer;
  std::unique_ptr<Node> node;           // an unsealed child
  std::unique_ptr<std::string> record;  // an unsealed record, without the zeros at its end
  BlockRole role = BlockRole::kRecord;  // of `record`

  bool is_hole() const { return !pointer && !node && !record; }
  size_t record_bytes() const { return record ? record->size() : pointer.size; }
};

// A node that is being changed, or a tree's root. Slots past the vector's end are holes.
struct Node {
  std::vector<Slot> slots;

  Slot& slot(size_t index) {
    if (index >= slots.size()) slots.resize(index + 1);
    return slots[index];
  }
  void drop_trailing_holes();
  // Leaves out whatever is not sealed.
  std::string encode(const NodePlace& place) const;
};

// A node's bytes: its place, a bitmap of the slots in use, and their pointers.
class StoredNode {
 public:
  static constexpr size_t kHeaderBytes = 1 + 8 + kFanout / 8;
  static constexpr size_t kMaxBytes = kHeaderBytes + kFanout * Pointer::kEncodedBytes;

  // Room for `size` bytes, at most kMaxBytes, to fill in before parse().
  MutableBytes receive(size_t size);
  // kCorrupt unless this is a well-formed node of `place` that fits `record_bytes`.
  Status parse(const NodePlace& place, uint32_t record_bytes);

  bool has(size_t slot) const { return (used_[slot / 64] >> (slot % 64) & 1) != 0; }
  Pointer pointer(size_t slot) const;
  Node to_node() const;

 private:
  std::array<uint8_t, kMaxBytes> bytes_;
  size_t size_ = 0;
  std::array<uint64_t, kFanout / 64> used_{};
};

}  // namespace safius
