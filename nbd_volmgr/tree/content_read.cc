#include <algorithm>

#include "nbd_volmgr/tree/content.h"

namespace safius {

Result<size_t> Content::read(uint64_t offset, MutableBytes out) {
  const uint64_t size = size_;
  if (offset >= size || out.empty()) return 0;
  out = out.first(std::min<uint64_t>(out.size(), size - offset));
  const BlockReader::Pattern pattern = read_ahead(offset, out.size());

  // A write that shares our pin can replace a block and have it freed while we load it. So a block
  // counts as damaged only when a fresh walk of the tree leads to the same failure.
  constexpr int kMaxTries = 8;
  std::string earlier_failure;
  for (int tries = 1;; ++tries) {
    Status status = try_read(offset, out, pattern);
    if (status) return out.size();
    if (status.error().code != Errc::kCorrupt || status.error().message == earlier_failure ||
        tries == kMaxTries) {
      return reported(status.error());
    }
    earlier_failure = std::move(status.error().message);
  }
}

Status Content::try_read(uint64_t offset, MutableBytes out, BlockReader::Pattern pattern) {
  std::vector<BlockPiece> pieces;
  Lock lock(mutex_);
  NodeLoader loader(reader_, lock, record_bytes_);
  Region region;
  while (!out.empty()) {
    const uint64_t record = offset / record_bytes_;
    if (record < region.first || record >= region.end) TRY(tree_.locate(record, loader, region));
    if (region.kind == Region::Kind::kDamaged) return Failure(region.damage);

    const auto within = static_cast<uint32_t>(offset % record_bytes_);
    const MutableBytes part = out.first(std::min<size_t>(out.size(), record_bytes_ - within));
    size_t present = 0;
    if (region.kind == Region::Kind::kLeaf) {
      const std::string* unsealed = region.record(record - region.first);
      const Pointer pointer = region.pointer(record - region.first);
      const size_t length = unsealed != nullptr ? unsealed->size() : pointer.reach(record_bytes_);
      present = length > within ? std::min(part.size(), length - within) : 0;
      if (present > 0 && unsealed != nullptr) {
        std::memcpy(part.data(), unsealed->data() + within, present);
      } else if (present > 0) {
        pieces.push_back({pointer, record_bytes_, within, part.first(present)});
      }
    }
    std::memset(part.data() + present, 0, part.size() - present);
    offset += part.size();
    out = out.subspan(part.size());
  }
  lock.unlock();
  return pieces.empty() ? Status() : reader_.read(pieces, pattern);
}

BlockReader::Pattern Content::read_ahead(uint64_t offset, uint64_t length) {
  if (size_ <= record_bytes_) return BlockReader::Pattern::kSequential;
  Lock lock(mutex_);
  if (!read_ahead_) read_ahead_ = std::make_unique<ReadAhead>();
  const ReadAhead::Advice advice =
      read_ahead_->note_read(offset, length, reader_.max_window_bytes());
  if (!advice.is_sequential) return BlockReader::Pattern::kRandom;

  // Rounding both ends up makes one piece of advice start where the last one ended.
  const auto round_up = [&](uint64_t bytes) { return (bytes + record_bytes_ - 1) / record_bytes_; };
  const uint64_t end = round_up(std::min<uint64_t>(advice.end, size_));
  std::vector<BlockRef> blocks;
  NodeLoader loader(reader_, lock, record_bytes_);
  Region region;
  for (uint64_t record = round_up(advice.begin); record < end; record = region.end) {
    if (!tree_.locate(record, loader, region)) break;
    if (region.kind != Region::Kind::kLeaf) continue;
    for (uint64_t next = record; next < std::min(end, region.end); ++next) {
      if (const Pointer pointer = region.pointer(next - region.first)) {
        blocks.push_back({pointer.address, pointer.size});
      }
    }
  }
  lock.unlock();
  if (!blocks.empty()) reader_.load_ahead(blocks);
  return BlockReader::Pattern::kSequential;
}

Result<std::vector<Extent>> Content::extents(uint64_t offset, uint64_t length, size_t most) {
  std::vector<Extent> found;
  const uint64_t size = size_;
  if (offset >= size) return found;
  const uint64_t end = offset + std::min(length, size - offset);
  const uint64_t end_record = (end + record_bytes_ - 1) / record_bytes_;

  // Takes in the records up to `to`, unless that would start one run too many.
  const auto extend = [&](uint64_t to, bool is_hole) {
    if (found.empty() || found.back().is_hole != is_hole) {
      if (found.size() == most) return false;
      found.push_back({offset, 0, is_hole});
    }
    offset = std::min(std::min(to, end_record) * record_bytes_, end);
    found.back().length = offset - found.back().offset;
    return true;
  };

  Lock lock(mutex_);
  NodeLoader loader(reader_, lock, record_bytes_);
  Region region;
  while (offset < end) {
    const uint64_t record = offset / record_bytes_;
    if (record < region.first || record >= region.end) {
      if (const Status located = tree_.locate(record, loader, region); !located) {
        return reported(located.error());
      }
    }
    if (region.kind == Region::Kind::kDamaged) return reported(region.damage);
    const bool extended = region.kind == Region::Kind::kHoles
                              ? extend(region.end, true)
                              : extend(record + 1, !region.has(record - region.first));
    if (!extended) break;
  }
  return found;
}

Result<std::vector<Digest>> Content::fingerprints(uint64_t first_record, size_t count) {
  std::vector<Digest> found(count);
  Lock lock(mutex_);
  NodeLoader loader(reader_, lock, record_bytes_);
  Region region;
  for (uint64_t record = first_record; record < first_record + count; ++record) {
    if (record < region.first || record >= region.end) TRY(tree_.locate(record, loader, region));
    if (region.kind == Region::Kind::kDamaged) return reported(region.damage);
    if (region.kind == Region::Kind::kHoles) continue;
    if (const Pointer pointer = region.pointer(record - region.first)) {
      ByteWriter bytes(Pointer::kEncodedBytes);
      pointer.write_to(bytes);
      found[record - first_record] = sha256({bytes.view()});
    }
  }
  return found;
}

}  // namespace safius
