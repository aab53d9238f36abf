#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "nbd_volmgr/blocks/sealer.h"
#include "nbd_volmgr/inode.h"
#include "nbd_volmgr/tree/read_ahead.h"
#include "nbd_volmgr/tree/tree.h"

namespace safius {

// A content's part of an inode block.
struct ContentState {
  uint64_t size = 0;
  uint64_t allocated_bytes = 0;
  uint64_t stamp = 0;
  uint32_t record_bytes = 0;
  std::string root;  // an encoded node, or
  std::string inline_bytes;
};

// An inode's bytes: records of one size under a radix tree. A record may be short or missing, and
// the rest of it is zeros; past the size there are only zeros. Thread-safe; changes need an Update,
// and sealing needs the transaction closed. See Inode for the contracts.
class Content {
 public:
  // A lone first record up to this long stays in the inode block.
  static constexpr size_t kMaxInlineBytes = 8 * kKiB;

  // kCorrupt if `state` is malformed.
  static Result<std::unique_ptr<Content>> open(BlockReader& reader, const Owner& owner,
                                               ContentState state);

  uint64_t size() const { return size_; }
  uint64_t allocated_bytes() const { return allocated_; }
  uint64_t stamp() const { return stamp_; }
  uint32_t record_bytes() const { return record_bytes_; }
  // What stays in memory after a commit.
  size_t resident_bytes();

  Result<size_t> read(uint64_t offset, MutableBytes out);
  Result<std::vector<Extent>> extents(uint64_t offset, uint64_t length, size_t most);
  Result<std::vector<Digest>> fingerprints(uint64_t first_record, size_t count);

  Status write(Transaction& transaction, uint64_t offset, ByteView data);
  Status prepare_record(Transaction& transaction, uint64_t record);
  void replace_record(Transaction& transaction, uint64_t record, ByteView data);
  // Zeros a bounded part of [begin, end), working down from `end`, and returns where that part
  // starts. `end` may be kToEnd. Whole subtrees that cannot be read are dropped with a warning.
  static constexpr uint64_t kToEnd = UINT64_MAX;
  Result<uint64_t> punch_some(Transaction& transaction, uint64_t begin, uint64_t end);
  // To shrink, first punch all from `size` on.
  void set_size(Transaction& transaction, uint64_t size);
  // Blocks are stored and freed under `filegroup` from now on. No other call may run meanwhile.
  void move_to(FilegroupId filegroup) { owner_.filegroup = filegroup; }

  // A commit seals the records, then the nodes from level 0 up, flushing `queue` between steps.
  void seal_records(SealQueue& queue);
  void seal_nodes(unsigned level, SealQueue& queue);
  unsigned root_level() const { return tree_.root_place().level; }
  ContentState sealed_state() const;

 private:
  using Lock = std::unique_lock<std::mutex>;

  Content(BlockReader& reader, const Owner& owner, const ContentState& state, Tree tree);

  // content_read.cc
  Status try_read(uint64_t offset, MutableBytes out, BlockReader::Pattern pattern);
  BlockReader::Pattern read_ahead(uint64_t offset, uint64_t length);

  // content_write.cc
  Result<Slot*> edit_slot(Transaction& transaction, Lock& lock, uint64_t record);
  Result<Slot*> edit_record(Transaction& transaction, Lock& lock, uint64_t record,
                            size_t overwritten_bytes);
  Status write_buffered(Transaction& transaction, uint64_t offset, ByteView data);
  Status write_records(Transaction& transaction, uint64_t offset, ByteView data);
  Status zero_in_record(Transaction& transaction, Lock& lock, uint64_t begin, uint64_t end);
  Result<uint64_t> drop_records(Transaction& transaction, Lock& lock, uint64_t first, uint64_t end);
  size_t reach_of(const Pointer& pointer, uint64_t record) const;
  void resize_record(Transaction& transaction, Slot& slot, size_t size);
  void clear(Transaction& transaction, Slot& slot);
  void note_change(Transaction& transaction, uint64_t end);

  const std::string* inline_record() const;
  // Logs damage, once for each failed call.
  Failure reported(const Error& error) const;

  BlockReader& reader_;
  Owner owner_;
  const uint32_t record_bytes_;
  std::atomic<uint64_t> size_;
  std::atomic<uint64_t> allocated_;
  std::atomic<uint64_t> stamp_;

  std::mutex mutex_;  // never held while waiting for a server
  Tree tree_;
  std::unique_ptr<ReadAhead> read_ahead_;
};

}  // namespace safius
