#include "common/ledger/ledger.h"

#include <algorithm>
#include <limits>
#include <utility>

#include "common/limits.h"

namespace safius {
namespace {

constexpr size_t kReferenceBytes = 20;

template <typename T>
std::pair<InodeNumber, FilegroupId> key_of(const T& holder) {
  return {holder.inode, holder.filegroup};
}

auto place_of(std::vector<Reference>& references, const BlockRef& block) {
  return std::partition_point(references.begin(), references.end(),
                              [&](const Reference& each) { return key_of(each) < key_of(block); });
}

}  // namespace

Status LedgerEntry::apply(const Operation& operation, UserId user,
                          std::optional<Access> access_where_moved) {
  if (operation.kind == OperationKind::kStore) return add(operation.block, user);
  if (!access_where_moved || *access_where_moved >= Access::kWrite) {
    remove(operation.block, access_where_moved.has_value());
  }
  return {};
}

Status LedgerEntry::add(const BlockRef& block, UserId user) {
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
  size_ = block.size;
  return {};
}

void LedgerEntry::remove(const BlockRef& block, bool has_moved) {
  auto place = place_of(references_, block);
  if (place == references_.end() || key_of(*place) != key_of(block)) {
    if (!has_moved) return;
    place = place_of(references_, {.inode = block.inode});
  }
  if (block.size != size_ || place == references_.end() || place->inode != block.inode) return;
  if (--place->count == 0) references_.erase(place);
  if (empty()) size_ = 0;
}

uint64_t LedgerEntry::total_count() const {
  uint64_t total = 0;
  for (const Reference& reference : references_) total += reference.count;
  return total;
}

void LedgerEntry::write_to(ByteWriter& writer) const {
  writer.put(size_).put(static_cast<uint32_t>(references_.size()));
  for (const Reference& each : references_) {
    writer.put(each.inode).put(each.filegroup).put(each.count).put(each.charged);
  }
}

Result<LedgerEntry> LedgerEntry::read_from(ByteReader& reader) {
  LedgerEntry entry;
  entry.size_ = reader.get<uint32_t>();
  const size_t count = reader.get_count(kReferenceBytes, kMaxReferencesPerBlock);
  bool valid = entry.size_ <= kMaxBlockBytes && (entry.size_ == 0) == (count == 0);
  entry.references_.reserve(count);
  for (size_t i = 0; i < count; ++i) {
    const Reference next{reader.get<InodeNumber>(), reader.get<FilegroupId>(),
                         reader.get<uint32_t>(), reader.get<UserId>()};
    valid = valid && next.count > 0 && (i == 0 || key_of(entry.references_.back()) < key_of(next));
    entry.references_.push_back(next);
  }
  if (!valid || !reader.ok()) return fail(Errc::kCorrupt, "a ledger entry is malformed");
  return entry;
}

}  // namespace safius
