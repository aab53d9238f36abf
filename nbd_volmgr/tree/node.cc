#include "nbd_volmgr/tree/node.h"

#include <bit>

namespace safius {

void Node::drop_trailing_holes() {
  while (!slots.empty() && slots.back().is_hole()) slots.pop_back();
  if (slots.size() < slots.capacity() / 4) slots.shrink_to_fit();
}

std::string Node::encode(const NodePlace& place) const {
  std::array<uint64_t, kFanout / 64> used{};
  for (size_t i = 0; i < slots.size(); ++i) {
    if (slots[i].pointer) used[i / 64] |= uint64_t{1} << (i % 64);
  }
  ByteWriter writer(StoredNode::kHeaderBytes + slots.size() * Pointer::kEncodedBytes);
  writer.put(static_cast<uint8_t>(place.level)).put(place.first_record);
  for (const uint64_t word : used) writer.put(word);
  for (const Slot& slot : slots) {
    if (slot.pointer) slot.pointer.write_to(writer);
  }
  return writer.take();
}

MutableBytes StoredNode::receive(size_t size) {
  INVARIANT(size <= kMaxBytes);
  size_ = size;
  return {bytes_.data(), size};
}

Status StoredNode::parse(const NodePlace& place, uint32_t record_bytes) {
  ByteReader reader(ByteView(bytes_.data(), size_));
  const bool is_in_place =
      reader.get<uint8_t>() == place.level && reader.get<uint64_t>() == place.first_record;
  if (!is_in_place) return fail(Errc::kCorrupt, "a tree node is out of its place");

  int count = 0;
  for (uint64_t& word : used_) {
    word = reader.get<uint64_t>();
    count += std::popcount(word);
  }
  const size_t largest = place.level == 0 ? record_bytes : kMaxBytes;
  for (int i = 0; i < count && reader.ok(); ++i) {
    reader.take(Address::kSize + SymmetricKey::kSize);
    if (const auto size = reader.get<uint32_t>(); size == 0 || size > largest) {
      return fail(Errc::kCorrupt, "a tree node points at a block of {} bytes", size);
    }
    if (const auto codec = reader.get<Codec>();
        codec > (place.level == 0 ? Codec::kZstd : Codec::kNone)) {
      return fail(Errc::kCorrupt, "a tree node names codec {}, which this version cannot use there",
                  raw(codec));
    }
  }
  if (!reader.finished()) return fail(Errc::kCorrupt, "a tree node has the wrong length");
  return {};
}

Pointer StoredNode::pointer(size_t slot) const {
  if (!has(slot)) return {};
  size_t before = std::popcount(used_[slot / 64] & ((uint64_t{1} << (slot % 64)) - 1));
  for (size_t word = 0; word < slot / 64; ++word) before += std::popcount(used_[word]);
  ByteReader reader(ByteView(bytes_).subspan(kHeaderBytes + before * Pointer::kEncodedBytes,
                                             Pointer::kEncodedBytes));
  return Pointer::read_from(reader);
}

Node StoredNode::to_node() const {
  size_t count = kFanout;
  while (count > 0 && !has(count - 1)) --count;
  Node node;
  node.slots.resize(count);
  for (size_t i = 0; i < count; ++i) node.slots[i].pointer = pointer(i);
  return node;
}

}  // namespace safius
