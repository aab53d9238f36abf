#include "common/ledger/entry.h"

#include <algorithm>
#include <limits>
#include <utility>

#include "common/limits.h"

namespace safius {
namespace {

using ReferenceKey = std::pair<InodeNumber, FilegroupId>;

constexpr uint8_t kWrittenOffFlag = 1;
constexpr uint8_t kHasHeldFlag = 2;

template <typename T>
ReferenceKey key_of(const T& holder) {
  return {holder.inode, holder.filegroup};
}

template <typename References>
auto place_of(References& references, const ReferenceKey& key) {
  return std::partition_point(references.begin(), references.end(),
                              [&](const Reference& each) { return key_of(each) < key; });
}

template <typename References>
auto find_in(References& references, const ReferenceKey& key) {
  const auto place = place_of(references, key);
  return place != references.end() && key_of(*place) == key ? place : references.end();
}

// One that is there already keeps its charge, and takes the higher count and the earlier birth.
Reference& merge_into(std::vector<Reference>& references, const Reference& reference) {
  const auto known = find_in(references, key_of(reference));
  if (known == references.end()) {
    return *references.insert(place_of(references, key_of(reference)), reference);
  }
  known->count = std::max(known->count, reference.count);
  known->born = std::min(known->born, reference.born);
  return *known;
}

void write_references(ByteWriter& writer, const std::vector<Reference>& references, bool are_held) {
  writer.put(static_cast<uint16_t>(references.size()));
  for (const Reference& each : references) {
    writer.put(each.inode).put(each.filegroup).put(each.count).put(each.charged).put(each.born);
    if (are_held) writer.put(each.died);
  }
}

bool read_references(ByteReader& reader, std::vector<Reference>& references, bool are_held) {
  const size_t count = reader.get<uint16_t>();
  if (count > kMaxReferencesPerBlock || (are_held && count == 0)) return false;
  for (size_t i = 0; i < count; ++i) {
    const Reference next{reader.get<InodeNumber>(), reader.get<FilegroupId>(),
                         reader.get<uint32_t>(),    reader.get<UserId>(),
                         reader.get<uint32_t>(),    are_held ? reader.get<uint32_t>() : 0};
    if (next.count == 0 || (are_held && next.died <= next.born)) return false;
    if (i > 0 && key_of(references.back()) >= key_of(next)) return false;
    references.push_back(next);
  }
  return true;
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
  const ReferenceKey key = key_of(block);
  const auto live = find_in(references_, key);
  const bool is_live = live != references_.end();
  // Held ones count too, so that a free always has room to keep what it takes.
  if (is_live
          ? live->count == std::numeric_limits<uint32_t>::max()
          : find_in(held_, key) == held_.end() && distinct_references() == kMaxReferencesPerBlock) {
    return fail(Errc::kLimit, "block {} has too many references; store a new copy of its contents",
                block.address.hex());
  }
  if (is_live) {
    ++live->count;
  } else {
    merge_into(references_, {block.inode, block.filegroup, 1, user, holds.closed});
  }
  size_ = block.size;
  is_written_off_ = false;
  return {};
}

void LedgerEntry::remove(const BlockRef& block, bool has_moved, const Holds& holds) {
  auto place = find_in(references_, key_of(block));
  if (place == references_.end() && has_moved) place = place_of(references_, {block.inode, {}});
  if (block.size != size_ || place == references_.end() || place->inode != block.inode) return;
  if (holds.cover(place->born, holds.opened)) {
    Reference& held = merge_into(held_, *place);
    held.charged = place->charged;
    held.died = holds.opened;
  }
  if (--place->count == 0) references_.erase(place);
  if (references_.empty() && held_.empty()) *this = {};
}

void LedgerEntry::revive(InodeNumber inode, FilegroupId filegroup) {
  const auto held = find_in(held_, {inode, filegroup});
  if (held == held_.end()) return;
  merge_into(references_, *held).died = 0;
  held_.erase(held);
}

void LedgerEntry::adjust(AdjustmentKind kind, const Holds& holds) {
  switch (kind) {
    case AdjustmentKind::kDrop:
      std::erase_if(held_,
                    [&](const Reference& each) { return !holds.cover(each.born, each.died); });
      if (references_.empty() && held_.empty()) *this = {};
      return;
    case AdjustmentKind::kRevive:
      while (!held_.empty()) revive(held_.back().inode, held_.back().filegroup);
      return;
    case AdjustmentKind::kWriteOff:
      is_written_off_ = !empty();
      return;
  }
}

bool LedgerEntry::is_kept_by(uint32_t hold) const {
  const auto is_covered = [&](const Reference& each) {
    return each.born < hold && (each.died == 0 || hold <= each.died);
  };
  return std::any_of(references_.begin(), references_.end(), is_covered) ||
         std::any_of(held_.begin(), held_.end(), is_covered);
}

size_t LedgerEntry::distinct_references() const {
  size_t count = references_.size();
  for (const Reference& each : held_) count += count_of(each.inode, each.filegroup) == 0 ? 1 : 0;
  return count;
}

uint32_t LedgerEntry::count_of(InodeNumber inode, FilegroupId filegroup) const {
  const auto live = find_in(references_, {inode, filegroup});
  return live == references_.end() ? 0 : live->count;
}

uint64_t LedgerEntry::total_count() const {
  uint64_t total = 0;
  for (const Reference& reference : references_) total += reference.count;
  return total;
}

void LedgerEntry::write_to(ByteWriter& writer) const {
  writer.put(size_);
  if (empty()) return;
  writer.put(static_cast<uint8_t>((is_written_off_ ? kWrittenOffFlag : 0) |
                                  (held_.empty() ? 0 : kHasHeldFlag)));
  write_references(writer, references_, false);
  if (!held_.empty()) write_references(writer, held_, true);
}

Result<LedgerEntry> LedgerEntry::read_from(ByteReader& reader) {
  LedgerEntry entry;
  entry.size_ = reader.get<uint32_t>();
  if (reader.ok() && entry.empty()) return entry;
  const auto flags = reader.get<uint8_t>();
  entry.is_written_off_ = (flags & kWrittenOffFlag) != 0;
  if (entry.size_ > kMaxBlockBytes || flags > (kWrittenOffFlag | kHasHeldFlag) ||
      !read_references(reader, entry.references_, false) ||
      ((flags & kHasHeldFlag) != 0 && !read_references(reader, entry.held_, true))) {
    return malformed_entry();
  }
  const size_t distinct = entry.distinct_references();
  if (!reader.ok() || distinct == 0 || distinct > kMaxReferencesPerBlock) return malformed_entry();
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
