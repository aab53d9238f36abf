#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <span>
#include <unordered_set>
#include <vector>

#include "nbd_volmgr/blocks/block_loader.h"
#include "nbd_volmgr/blocks/pointer.h"
#include "nbd_volmgr/worker.h"

namespace safius {

// A part of a record, and where it is wanted. It lies within the pointer's reach.
struct BlockPiece {
  Pointer pointer;
  uint32_t record_bytes = 0;
  uint32_t offset = 0;
  MutableBytes out;

  // Fills `out` from the whole block. kCorrupt if its writer compressed it wrongly.
  Status open(ByteView ciphertext) const;
  // How much of the block a reader that goes through the record has used up with this piece.
  size_t used_bytes() const;
};

// Reads blocks through the cache, and ahead of their readers. Thread-safe.
class BlockReader {
 public:
  BlockReader(Clock& clock, BlockCache& cache, BlockLoader& loader)
      : clock_(clock), cache_(cache), loader_(loader) {}

  enum class Pattern : uint8_t { kRandom, kSequential };
  Status read(std::span<const BlockPiece> pieces, Pattern pattern);

  // A whole block's ciphertext, from the cache alone or from storaged if need be.
  std::optional<CachedBlock> find(const Address& address, uint32_t size);
  Result<CachedBlock> get(const Address& address, uint32_t size);

  // For a block that nothing will read again.
  void forget(const Address& address) { cache_.forget(address); }

  // Both leave blocks in the cache for one reading, and leave errors for that reading to find.
  void load_now(std::span<const BlockRef> blocks);
  void load_ahead(std::span<const BlockRef> blocks);

  // How far one stream may read ahead.
  uint64_t max_window_bytes() const;

 private:
  Status await_loads(std::span<const BlockPiece> pieces);
  Status read_chunks(const BlockPiece& piece);
  Status read_whole(std::span<const BlockPiece* const> pieces);
  void load_into_cache(std::span<const BlockRef> blocks);
  void run_loads();

  Clock& clock_;
  BlockCache& cache_;
  BlockLoader& loader_;

  std::mutex mutex_;
  std::condition_variable queued_;
  std::condition_variable loaded_;
  std::deque<std::vector<BlockRef>> queue_;
  std::unordered_set<Address> loading_;  // queued or under way
  uint64_t loading_bytes_ = 0;
  size_t idle_threads_ = 0;
  Worker worker_{mutex_, queued_};
};

// Decrypts the part of a block that starts at `offset`.
void decrypt_part(const SymmetricKey& key, uint32_t offset, ByteView in, MutableBytes out);

}  // namespace safius
