#include <algorithm>
#include <utility>

#include "common/log.h"
#include "nbd_volmgr/commit/transaction.h"
#include "nbd_volmgr/tree/content.h"

namespace safius {
namespace {

// This much fills the vector lanes, so the writer's thread seals it at once, straight from the
// caller's buffer. Less waits in memory for the commit, and for more writes to the same record.
constexpr size_t kSealAtOnceBytes = 64 * kKiB;

// Bounds the frees that one Update adds to a commit.
constexpr size_t kLeavesPerStep = 64;

void drop_trailing_zeros(std::string& bytes) {
  bytes.resize(bytes.find_last_not_of('\0') + 1);
  bytes.shrink_to_fit();
}

}  // namespace

Status Content::write(Transaction& transaction, uint64_t offset, ByteView data) {
  if (offset > kMaxFileBytes || data.size() > kMaxFileBytes - offset) {
    return fail(Errc::kFileTooBig, "a file can be 1 PiB at most");
  }
  while (!data.empty()) {
    const size_t within = offset % record_bytes_;
    const size_t whole = within == 0 ? data.size() - data.size() % record_bytes_ : 0;
    const bool at_once = whole >= kSealAtOnceBytes;
    const ByteView part =
        data.first(at_once ? whole : std::min(data.size(), record_bytes_ - within));
    const Status written = at_once ? write_records(transaction, offset, part)
                                   : write_buffered(transaction, offset, part);
    if (!written) return reported(written.error());
    offset += part.size();
    data = data.subspan(part.size());
  }
  return transaction.sealer().await_if_synchronous();
}

Status Content::write_records(Transaction& transaction, uint64_t offset, ByteView data) {
  const uint64_t first = offset / record_bytes_;
  std::vector<Plaintext> records;
  for (size_t at = 0; at < data.size(); at += record_bytes_) {
    records.push_back({owner_, data.subspan(at, record_bytes_)});
  }

  // The leaves come first: a block that is stored must end up in the tree.
  Lock lock(mutex_);
  for (uint64_t record = first; record < first + records.size();
       record = (record | (kFanout - 1)) + 1) {
    TRY(edit_slot(transaction, lock, record));
  }
  lock.unlock();
  const std::vector<Pointer> pointers = transaction.sealer().seal(records, Reuse::kUnlikely);
  lock.lock();
  NodeLoader loader(reader_, lock, record_bytes_);
  for (size_t i = 0; i < pointers.size(); ++i) {
    const Result<Node*> leaf = tree_.edit(first + i, 0, loader, owner_, transaction);
    INVARIANT(leaf.has_value());
    Slot& slot = (*leaf)->slot((first + i) % kFanout);
    clear(transaction, slot);
    slot.pointer = pointers[i];
    allocated_ += slot.pointer.size;
  }
  note_change(transaction, offset + data.size());
  return {};
}

Status Content::write_buffered(Transaction& transaction, uint64_t offset, ByteView data) {
  const size_t within = offset % record_bytes_;
  const size_t end = within + data.size();
  Lock lock(mutex_);
  ASSIGN(Slot* const slot,
         edit_record(transaction, lock, offset / record_bytes_, within == 0 ? end : 0));
  const size_t old_size = slot->record->size();
  slot->role = BlockRole::kRecord;
  if (end > old_size) resize_record(transaction, *slot, end);
  std::memcpy(slot->record->data() + within, data.data(), data.size());
  note_change(transaction, offset + data.size());

  // An append that fills a record is done with it.
  if (within == old_size && end == record_bytes_ && end >= kSealAtOnceBytes) {
    const Plaintext record{owner_, bytes_of(*slot->record)};
    const Pointer pointer = transaction.sealer().seal({&record, 1}, Reuse::kUnlikely).front();
    clear(transaction, *slot);
    slot->pointer = pointer;
    allocated_ += pointer.size;
  }
  return {};
}

Result<Slot*> Content::edit_slot(Transaction& transaction, Lock& lock, uint64_t record) {
  NodeLoader loader(reader_, lock, record_bytes_);
  ASSIGN(Node* const leaf, tree_.edit(record, 0, loader, owner_, transaction));
  return &leaf->slot(record % kFanout);
}

// Unseals a record, which needs no load if its first `overwritten_bytes` are all that it has.
Result<Slot*> Content::edit_record(Transaction& transaction, Lock& lock, uint64_t record,
                                   size_t overwritten_bytes) {
  Pointer loaded;
  std::string bytes;
  while (true) {
    ASSIGN(Slot* const slot, edit_slot(transaction, lock, record));
    if (slot->record) return slot;
    if (reach_of(slot->pointer, record) <= overwritten_bytes) {
      bytes.clear();
    } else if (!loaded || loaded.address != slot->pointer.address) {
      loaded = slot->pointer;
      lock.unlock();
      bytes.resize(reach_of(loaded, record));
      const BlockPiece piece{loaded, record_bytes_, 0, mutable_bytes_of(bytes)};
      const Status read = reader_.read({&piece, 1}, BlockReader::Pattern::kSequential);
      if (loaded.codec != Codec::kNone) drop_trailing_zeros(bytes);
      lock.lock();
      TRY(read);
      continue;
    }
    const bool was_compressed = slot->pointer.codec != Codec::kNone;
    clear(transaction, *slot);
    slot->record = std::make_unique<std::string>(std::move(bytes));
    if (was_compressed) slot->role = BlockRole::kTrimmedRecord;  // until it is written to
    allocated_ += slot->record->size();
    transaction.charge(space_cost(slot->record->capacity()));
    return slot;
  }
}

// A compressed record does not say how long it is, but it ends with the inode.
size_t Content::reach_of(const Pointer& pointer, uint64_t record) const {
  const uint64_t size = size_;
  const uint64_t left = size - std::min(size, record * record_bytes_);
  return pointer.reach(static_cast<uint32_t>(std::min<uint64_t>(left, record_bytes_)));
}

void Content::resize_record(Transaction& transaction, Slot& slot, size_t size) {
  std::string& record = *slot.record;
  if (size > record.capacity()) {
    // std::string would double past the record size.
    std::string larger;
    larger.reserve(std::min<size_t>(std::max(size, 2 * record.size()), record_bytes_));
    larger.append(record);
    transaction.charge(space_cost(larger.capacity()) - space_cost(record.capacity()));
    record.swap(larger);
  }
  allocated_ += size;
  allocated_ -= std::min<uint64_t>(allocated_, record.size());
  record.resize(size);
}

void Content::clear(Transaction& transaction, Slot& slot) {
  allocated_ -= std::min<uint64_t>(allocated_, slot.record_bytes());
  if (slot.pointer) transaction.release(owner_, slot.pointer);
  if (slot.record && slot.record->size() > kMaxInlineBytes) {
    transaction.refund(space_cost(slot.record->capacity()));
  }
  slot = {};
}

void Content::note_change(Transaction& transaction, uint64_t end) {
  if (end > size_) size_ = end;
  stamp_ = transaction.new_stamp();
}

Status Content::prepare_record(Transaction& transaction, uint64_t record) {
  if (record >= kMaxFileBytes / record_bytes_) {
    return fail(Errc::kFileTooBig, "a file can be 1 PiB at most");
  }
  Lock lock(mutex_);
  const Result<Slot*> slot = edit_slot(transaction, lock, record);
  return slot ? Status() : reported(slot.error());
}

void Content::replace_record(Transaction& transaction, uint64_t record, ByteView data) {
  INVARIANT(data.size() <= record_bytes_);
  Lock lock(mutex_);
  const Result<Slot*> found = data.empty() ? edit_slot(transaction, lock, record)
                                           : edit_record(transaction, lock, record, record_bytes_);
  INVARIANT(found.has_value());
  Slot& slot = **found;
  if (data.empty()) {
    clear(transaction, slot);
  } else {
    slot.role = BlockRole::kPage;
    resize_record(transaction, slot, data.size());
    std::memcpy(slot.record->data(), data.data(), data.size());
  }
  note_change(transaction, data.empty() ? 0 : record * record_bytes_ + data.size());
}

Result<uint64_t> Content::punch_some(Transaction& transaction, uint64_t begin, uint64_t end) {
  Lock lock(mutex_);
  const auto step = [&]() -> Result<uint64_t> {
    if (end != kToEnd && end % record_bytes_ != 0) {
      const uint64_t from = std::max(begin, end - end % record_bytes_);
      TRY(zero_in_record(transaction, lock, from, end));
      end = from;
    }
    const uint64_t first = (begin + record_bytes_ - 1) / record_bytes_;
    if (const uint64_t end_record = end / record_bytes_; first < end_record) {
      ASSIGN(const uint64_t reached, drop_records(transaction, lock, first, end_record));
      end = reached * record_bytes_;
      if (reached > first) return end;
    }
    if (begin < end) TRY(zero_in_record(transaction, lock, begin, end));
    return begin;
  };
  const Result<uint64_t> reached = step();
  note_change(transaction, 0);
  return reached ? reached : reported(reached.error());
}

Status Content::zero_in_record(Transaction& transaction, Lock& lock, uint64_t begin, uint64_t end) {
  const uint64_t record = begin / record_bytes_;
  const size_t from = begin % record_bytes_;
  const size_t to = from + (end - begin);
  NodeLoader loader(reader_, lock, record_bytes_);
  Region region;
  TRY(tree_.locate(record, loader, region));
  if (region.kind == Region::Kind::kHoles) return {};
  if (region.kind == Region::Kind::kLeaf && region.record(record - region.first) == nullptr &&
      reach_of(region.pointer(record - region.first), record) <= from) {
    return {};
  }

  ASSIGN(Slot* const slot, edit_record(transaction, lock, record, from == 0 ? to : 0));
  std::string& bytes = *slot->record;
  if (to < bytes.size()) {
    std::memset(bytes.data() + from, 0, to - from);
  } else if (from < bytes.size()) {
    resize_record(transaction, *slot, from);
  }
  // Small trims then add up to a hole.
  if (is_all_zero(bytes_of(bytes))) clear(transaction, *slot);
  return {};
}

// Returns the lowest record reached.
Result<uint64_t> Content::drop_records(Transaction& transaction, Lock& lock, uint64_t first,
                                       uint64_t end) {
  NodeLoader loader(reader_, lock, record_bytes_);
  Region region;
  for (size_t leaves = 0; first < end && leaves < kLeavesPerStep;) {
    TRY(tree_.locate(end - 1, loader, region));
    const uint64_t from = std::max(first, region.first);
    if (region.kind == Region::Kind::kLeaf) {
      ASSIGN(Node* const leaf, tree_.edit(from, 0, loader, owner_, transaction));
      const size_t to = std::min<size_t>(end - region.first, leaf->slots.size());
      for (size_t slot = from - region.first; slot < to; ++slot)
        clear(transaction, leaf->slots[slot]);
      leaf->drop_trailing_holes();
      ++leaves;
    } else if (region.kind == Region::Kind::kDamaged) {
      if (from != region.first || end != region.end) return Failure(region.damage);
      ASSIGN(Node* const parent, tree_.edit(from, region.level + 1, loader, owner_, transaction));
      Slot& slot = parent->slot((from >> (kFanoutBits * (region.level + 1))) % kFanout);
      if (slot.pointer) transaction.release(owner_, std::exchange(slot.pointer, {}));
      log::warning("inode {}: {}; the blocks under it cannot be freed", raw(owner_.inode),
                   region.damage.message);
      ++leaves;
    }
    end = from;
  }
  return end;
}

void Content::set_size(Transaction& transaction, uint64_t size) {
  const std::lock_guard lock(mutex_);
  size_ = size;
  note_change(transaction, 0);
}

}  // namespace safius
