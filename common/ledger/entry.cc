#include "common/ledger/entry.h"

#include <algorithm>
#include <limits>
#include <utility>

#include "common/limits.h"

namespace safius {
namespace {

template <typename T>
std::pair<InodeNumber, FilegroupId> key_of(const T& holder) {
  return {holder.inode, holder.filegroup};
}

auto place_of(std::vector<Reference>& references, const BlockRef& block) {
  return std::partition_point(references.begin(), references.end(),
                              [&](const Reference& each) { return key_of(each) < key_of(block); });
}

void write_reference(ByteWriter& writer, const Reference& reference) {
  writer.put(reference.inode).put(reference.filegroup).put(reference.count).put(reference.charged);
}

Reference read_reference(ByteReader& reader) {
  return {reader.get<InodeNumber>(), reader.get<FilegroupId>(), reader.get<uint32_t>(),
          reader.get<UserId>()};
}

Failure malformed_entry() { return fail(Errc::kCorrupt, "a ledger entry is malformed"); }

}  // namespace

Status LedgerEntry::apply(const Operation& operation, UserId user,
                          std::optional<Access> access_where_moved, const Holds& holds) {
  if (operation.kind == OperationKind::kStore) return add(operation.block, user, holds);
  if (!access_where_moved || *access_where_moved >= Access::kWrite) {
    remove(operation.block, access_where_moved.has_value(), holds);
  }
  return {};
}

Status LedgerEntry::add(const BlockRef& block, UserId user, const Holds& holds) {
  if (!empty() && block.size != size_) {
    return fail(Errc::kInvalid, "block {} has {} bytes, not {}", block.address.hex(), size_,
                block.size);
  }
  const auto place = place_of(references_, block);
  const bool known = place != references_.end() && key_of(*place) == key_of(block);
  if (known ? place->count == std::numeric_limits<uint32_t>::max()
            : references_.size() == kMaxReferencesPerBlock) {
    return fail(Errc::kLimit, "block {} has too many references; store a new copy of its contents",
                block.address.hex());
  }
  if (known) {
    ++place->count;
  } else {
    references_.insert(place, {block.inode, block.filegroup, 1, user});
  }
  if (empty()) born_ = holds.closed;
  size_ = block.size;
  died_ = 0;
  last_ = {};
  is_written_off_ = false;
  return {};
}

void LedgerEntry::remove(const BlockRef& block, bool has_moved, const Holds& holds) {
  auto place = place_of(references_, block);
  if (place == references_.end() || key_of(*place) != key_of(block)) {
    if (!has_moved) return;
    place = place_of(references_, {.inode = block.inode});
  }
  if (block.size != size_ || place == references_.end() || place->inode != block.inode) return;
  const Reference before = *place;
  if (--place->count == 0) references_.erase(place);
  if (!references_.empty()) return;
  if (holds.cover(born_, holds.opened)) {
    died_ = holds.opened;
    last_ = before;
  } else {
    *this = {};
  }
}

void LedgerEntry::adjust(AdjustmentKind kind, const Holds& holds) {
  switch (kind) {
    case AdjustmentKind::kDrop:
      if (is_held() && !holds.cover(born_, died_)) *this = {};
      return;
    case AdjustmentKind::kRevive:
      if (is_held()) references_ = {std::exchange(last_, {})};
      died_ = 0;
      return;
    case AdjustmentKind::kWriteOff:
      is_written_off_ = !empty();
      return;
  }
}

uint64_t LedgerEntry::total_count() const {
  uint64_t total = 0;
  for (const Reference& reference : references_) total += reference.count;
  return total;
}

void LedgerEntry::write_to(ByteWriter& writer) const {
  writer.put(size_);
  if (empty()) return;
  writer.put(born_).put(static_cast<uint8_t>(is_written_off_));
  writer.put(static_cast<uint16_t>(references_.size()));
  for (const Reference& each : references_) write_reference(writer, each);
  if (is_held()) write_reference(writer.put(died_), last_);
}

Result<LedgerEntry> LedgerEntry::read_from(ByteReader& reader) {
  LedgerEntry entry;
  entry.size_ = reader.get<uint32_t>();
  if (reader.ok() && entry.empty()) return entry;
  entry.born_ = reader.get<uint32_t>();
  const auto written_off = reader.get<uint8_t>();
  entry.is_written_off_ = written_off == 1;
  const size_t count = reader.get<uint16_t>();
  bool valid = entry.size_ <= kMaxBlockBytes && written_off <= 1 && count <= kMaxReferencesPerBlock;
  for (size_t i = 0; valid && i < count; ++i) {
    const Reference next = read_reference(reader);
    valid = next.count > 0 && (i == 0 || key_of(entry.references_.back()) < key_of(next));
    entry.references_.push_back(next);
  }
  if (count == 0) {
    entry.died_ = reader.get<uint32_t>();
    entry.last_ = read_reference(reader);
    valid = valid && entry.last_.count == 1;
  }
  if (!valid || !reader.ok()) return malformed_entry();
  return entry;
}

std::string LedgerEntry::encode() const {
  if (empty()) return {};
  ByteWriter writer(40);
  write_to(writer);
  return writer.take();
}

Result<LedgerEntry> LedgerEntry::decode(std::string_view row) {
  if (row.empty()) return LedgerEntry();
  ByteReader reader(row);
  ASSIGN(LedgerEntry entry, read_from(reader));
  if (!reader.finished() || entry.empty()) return malformed_entry();
  return entry;
}

}  // namespace safius
