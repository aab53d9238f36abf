#include "nbd_volmgr/blocks/block_reader.h"

#include <algorithm>
#include <utility>

#include "common/crypto/cipher.h"
#include "common/crypto/hash.h"

namespace safius {
namespace {

constexpr size_t kLoadThreads = 8;
constexpr uint64_t kLoadBytes = kMiB;
constexpr uint64_t kMaxWindowBytes = 16 * kMiB;
// Reads of this much are streaming: caching their blocks would only push useful ones out.
constexpr size_t kStreamingBytes = 64 * kKiB;
// Smaller blocks cost hardly more to load whole, and then serve their neighbours from the cache.
constexpr uint32_t kChunkReadBlockBytes = 64 * kKiB;

// How many of `blocks` go into the next message.
size_t first_message(std::span<const BlockRef> blocks) {
  size_t count = 0;
  uint64_t bytes = 0;
  while (count < std::min(blocks.size(), kMaxBlocksPerMessage) && bytes < kLoadBytes) {
    bytes += blocks[count++].size;
  }
  return count;
}

}  // namespace

Status BlockPiece::open(ByteView ciphertext) const {
  if (pointer.codec == Codec::kNone) {
    decrypt_part(pointer.key, offset, ciphertext.subspan(offset, out.size()), out);
    return {};
  }
  Buffer frame(ciphertext.size());
  apply_keystream(pointer.key, 0, ciphertext, frame.span());
  const bool is_whole = out.size() == record_bytes;
  Buffer record(is_whole ? 0 : record_bytes);
  if (const Status opened = decompress(frame.view(), is_whole ? out : record.span()); !opened) {
    return fail(Errc::kCorrupt, "block {} is malformed: {}", pointer.address.hex(),
                opened.error().message);
  }
  if (!is_whole) std::ranges::copy(record.view().subspan(offset, out.size()), out.begin());
  return {};
}

size_t BlockPiece::used_bytes() const {
  if (pointer.codec == Codec::kNone) return out.size();
  return offset + out.size() == record_bytes ? pointer.size : 0;
}

void decrypt_part(const SymmetricKey& key, uint32_t offset, ByteView in, MutableBytes out) {
  constexpr uint32_t kAesBytes = 16;
  if (const uint32_t skip = offset % kAesBytes; skip != 0) {
    const size_t head = std::min<size_t>(kAesBytes - skip, in.size());
    std::array<uint8_t, kAesBytes> block{};
    std::copy_n(in.begin(), head, block.begin() + skip);
    apply_keystream(key, offset - skip, block, block);
    std::copy_n(block.begin() + skip, head, out.begin());
    offset += kAesBytes - skip;
    in = in.subspan(head);
    out = out.subspan(head);
  }
  if (!in.empty()) apply_keystream(key, offset, in, out);
}

Status BlockReader::read(std::span<const BlockPiece> pieces, Pattern pattern) {
  TRY(await_loads(pieces));
  std::vector<const BlockPiece*> missing;
  for (const BlockPiece& piece : pieces) {
    const uint32_t size = piece.pointer.size;
    const auto block = cache_.find(piece.pointer.address, piece.used_bytes());
    if (block && block->bytes.size() == size) {
      TRY(piece.open(block->bytes));
    } else if (pattern == Pattern::kRandom && piece.pointer.codec == Codec::kNone &&
               size >= kChunkReadBlockBytes && piece.out.size() <= size / 8) {
      TRY(read_chunks(piece));
    } else {
      missing.push_back(&piece);
    }
  }
  return read_whole(missing);
}

Status BlockReader::await_loads(std::span<const BlockPiece> pieces) {
  std::unique_lock lock(mutex_);
  for (const BlockPiece& piece : pieces) {
    if (loading_.empty()) break;
    TRY(wait_for(clock_, loaded_, lock, [&] { return !loading_.contains(piece.pointer.address); }));
  }
  return {};
}

Status BlockReader::read_chunks(const BlockPiece& piece) {
  const uint32_t first = piece.offset / kChunkBytes;
  const auto end = static_cast<uint32_t>(chunk_count(piece.offset + piece.out.size()));
  ASSIGN(const BlockLoader::Chunks chunks,
         loader_.load_chunks({piece.pointer.address, piece.pointer.size}, first, end - first));
  decrypt_part(piece.pointer.key, piece.offset,
               chunks.bytes.subspan(piece.offset % kChunkBytes, piece.out.size()), piece.out);
  return {};
}

Status BlockReader::read_whole(std::span<const BlockPiece* const> pieces) {
  std::vector<BlockRef> blocks;
  size_t wanted_bytes = 0;
  for (const BlockPiece* piece : pieces) {
    blocks.push_back({piece->pointer.address, piece->pointer.size});
    wanted_bytes += piece->out.size();
  }
  for (size_t done = 0; done < blocks.size();) {
    const auto rest = std::span(blocks).subspan(done);
    ASSIGN(const auto group, loader_.load(rest.first(first_message(rest))));
    ByteReader bytes(group->bytes.view());
    for (const BlockRef& block : group->blocks) {
      const BlockPiece& piece = *pieces[done++];
      const ByteView ciphertext = bytes.take(block.size);
      TRY(piece.open(ciphertext));
      if (wanted_bytes < kStreamingBytes ||
          piece.out.size() < piece.pointer.reach(piece.record_bytes)) {
        cache_.keep(block.address, ciphertext);
      }
    }
  }
  return {};
}

std::optional<CachedBlock> BlockReader::find(const Address& address, uint32_t size) {
  auto block = cache_.find(address, size);
  if (block && block->bytes.size() != size) block.reset();
  return block;
}

Result<CachedBlock> BlockReader::get(const Address& address, uint32_t size) {
  if (auto block = find(address, size)) return std::move(*block);
  const BlockRef wanted{address, size};
  ASSIGN(const auto group, loader_.load({&wanted, 1}));
  cache_.keep(address, group->bytes.view());
  return CachedBlock{group, group->bytes.view()};
}

void BlockReader::load_into_cache(std::span<const BlockRef> blocks) {
  if (auto group = loader_.load(blocks)) cache_.keep_until_used(std::move(*group));
}

void BlockReader::load_now(std::span<const BlockRef> blocks) {
  while (!blocks.empty()) {
    const size_t count = first_message(blocks);
    load_into_cache(blocks.first(count));
    blocks = blocks.subspan(count);
  }
}

void BlockReader::load_ahead(std::span<const BlockRef> blocks) {
  const std::lock_guard lock(mutex_);
  std::vector<BlockRef> wanted;
  for (const BlockRef& block : blocks) {
    if (loading_bytes_ + block.size > cache_.capacity_bytes() / 4) break;
    if (cache_.contains(block.address) || !loading_.insert(block.address).second) continue;
    loading_bytes_ += block.size;
    wanted.push_back(block);
  }
  for (std::span<const BlockRef> rest = wanted; !rest.empty();) {
    const size_t count = first_message(rest);
    queue_.emplace_back(rest.begin(), rest.begin() + static_cast<ptrdiff_t>(count));
    rest = rest.subspan(count);
    if (queue_.size() > idle_threads_ && worker_.threads() < kLoadThreads) {
      worker_.start([this] { run_loads(); });
    }
    queued_.notify_one();
  }
}

void BlockReader::run_loads() {
  std::unique_lock lock(mutex_);
  while (!worker_.stopping()) {
    if (queue_.empty()) {
      ++idle_threads_;
      clock_.wait_until(queued_, lock, kNever);
      --idle_threads_;
      continue;
    }
    const std::vector<BlockRef> blocks = std::move(queue_.front());
    queue_.pop_front();
    lock.unlock();
    load_into_cache(blocks);
    lock.lock();
    for (const BlockRef& block : blocks) {
      loading_.erase(block.address);
      loading_bytes_ -= block.size;
    }
    loaded_.notify_all();
  }
}

uint64_t BlockReader::max_window_bytes() const {
  return std::min(cache_.capacity_bytes() / 16, kMaxWindowBytes);
}

}  // namespace safius
