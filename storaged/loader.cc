#include "storaged/loader.h"

#include <algorithm>

#include "common/log.h"
#include "common/text.h"

namespace safius::storaged {
namespace {

constexpr size_t kMaxInlineBlocks = 8;
constexpr uint64_t kMaxInlineBytes = 128 * kKiB;
// Reading this much between two records costs less than another read.
constexpr uint64_t kMaxGapBytes = kKiB;

using Block = Loader::Block;

uint64_t end_of(const Block& block) {
  return block.location.offset + block_record_bytes(block.size);
}
bool is_lost(const Block& block) { return block.size > 0 && block.bytes.empty(); }
bool may_pass(const Result<size_t>& read) { return !read && read.error().code != Errc::kNotFound; }

// It says nothing about the block, so the client is to wait and ask again.
void note_outage(Loader::Loaded& loaded, const Result<size_t>& read) {
  if (!read && read.error().code == Errc::kUnavailable) loaded.outage = read.error();
}

}  // namespace

Result<std::vector<Block>> Loader::locate(std::span<const Address> addresses) {
  std::vector<Block> blocks(addresses.size());
  TRY(keeper_.read([&](Index& index) -> Status {
    for (size_t i = 0; i < addresses.size(); ++i) {
      ASSIGN(const auto row, index.find<BlockRow>(key_of(Table::kBlocks, addresses[i])));
      blocks[i] = row ? Block{row->location, row->size()} : Block();
    }
    return {};
  }));
  return blocks;
}

bool Loader::read_run(Loaded& loaded, std::span<Block* const> run, uint64_t end) {
  const uint64_t start = end_of(*run.front()) - run.front()->size;
  Buffer buffer(end - start);
  const Result<size_t> got = store_.read(run.front()->location.pack, start, buffer.span());
  for (Block* block : run) block->is_unreadable = may_pass(got);
  note_outage(loaded, got);
  if (!got) return false;
  for (Block* block : run) {
    const uint64_t block_end = end_of(*block) - start;
    if (block_end <= *got) block->bytes = buffer.view().first(block_end).last(block->size);
  }
  loaded.buffers.push_back(std::move(buffer));
  return true;
}

void Loader::read_whole(Loaded& loaded) {
  std::vector<Block*> sorted;
  sorted.reserve(loaded.blocks.size());
  for (Block& block : loaded.blocks) {
    if (block.size > 0) sorted.push_back(&block);
  }
  std::sort(sorted.begin(), sorted.end(),
            [](const Block* a, const Block* b) { return a->location < b->location; });
  for (std::span<Block* const> rest = sorted; !rest.empty() && !loaded.outage;) {
    uint64_t end = end_of(*rest.front());
    size_t count = 1;
    while (count < rest.size() && rest[count]->location.pack == rest.front()->location.pack &&
           rest[count]->location.offset <= end + kMaxGapBytes) {
      end = std::max(end, end_of(*rest[count++]));
    }
    // One bad sector must not cost the blocks around it.
    if (!read_run(loaded, rest.first(count), end) && count > 1 && !loaded.outage) {
      for (size_t i = 0; i < count; ++i) read_run(loaded, rest.subspan(i, 1), end_of(*rest[i]));
    }
    rest = rest.subspan(count);
  }
}

// The address vouches for the digests, so sound bytes can make up for damaged ones.
void Loader::mend_digests(const Block& block, const Address& address, MutableBytes digests) {
  const std::span stored(reinterpret_cast<Digest*>(digests.data()), chunk_count(block.size));
  if (address_of(site_, block.size, stored) == address) return;
  Buffer whole(block.size);
  const Result<size_t> got =
      store_.read(block.location.pack, end_of(block) - block.size, whole.span());
  if (got.value_or(0) != block.size) return;
  const ByteView bytes = whole.view();
  const std::vector<Digest> fresh = digest_chunks({&bytes, 1});
  if (address_of(site_, block.size, fresh) != address) return;
  std::copy(fresh.begin(), fresh.end(), stored.begin());
}

Status Loader::read_chunks(Loaded& loaded, const Address& address, ChunkRange chunks) {
  Block& block = loaded.blocks.front();
  if (block.size == 0) return {};
  if (uint64_t{chunks.first} + chunks.count > chunk_count(block.size)) {
    return fail(Errc::kInvalid, "the block has {} chunks, so {} from chunk {} is past its end",
                chunk_count(block.size), chunks.count, chunks.first);
  }
  const uint64_t digests = digest_bytes(block.size);
  const uint64_t skipped = uint64_t{chunks.first} * kChunkBytes;
  Buffer& buffer = loaded.buffers.emplace_back(
      digests + std::min(uint64_t{chunks.count} * kChunkBytes, block.size - skipped));
  const auto read = [&](uint64_t offset, MutableBytes out) {
    const Location at = block.location.after(kRecordHeaderBytes + offset);
    const Result<size_t> got = store_.read(at.pack, at.offset, out);
    block.is_unreadable = may_pass(got);
    note_outage(loaded, got);
    return got.value_or(0) == out.size();
  };
  if (skipped == 0 ? read(0, buffer.span())
                   : read(0, buffer.span().first(digests)) &&
                         read(digests + skipped, buffer.span().subspan(digests))) {
    mend_digests(block, address, buffer.span().first(digests));
    block.bytes = buffer.view();
  }
  return {};
}

Result<Loader::Loaded> Loader::load(std::span<const Address> addresses, ChunkRange chunks,
                                    Turn& turn) {
  bool has_turn = addresses.size() <= kMaxInlineBlocks;
  if (!has_turn) turn.release();
  ASSIGN(std::vector<Block> located, locate(addresses));
  while (true) {
    Loaded loaded{std::move(located)};
    uint64_t bytes = 0;
    for (const Block& block : loaded.blocks) bytes += block.size;
    if (chunks.count > 0) bytes = std::min(bytes, uint64_t{chunks.count} * kChunkBytes);
    if (bytes > kMaxStoragePayloadBytes) {
      return fail(Errc::kLimit, "the blocks take {}, and a reply holds {}; load fewer at once",
                  format_size(bytes), format_size(kMaxStoragePayloadBytes));
    }
    if ((bytes > kMaxInlineBytes || store_.is_remote()) && std::exchange(has_turn, false))
      turn.release();
    if (chunks.count == 0) {
      read_whole(loaded);
    } else {
      TRY(read_chunks(loaded, addresses.front(), chunks));
    }
    if (loaded.outage) return Failure(*loaded.outage);
    const auto lost = std::find_if(loaded.blocks.begin(), loaded.blocks.end(), is_lost);
    if (lost == loaded.blocks.end()) return loaded;

    // Compaction may have moved a block and deleted its pack since the look-up.
    ASSIGN(located, locate(addresses));
    if (std::equal(loaded.blocks.begin(), loaded.blocks.end(), located.begin(),
                   [](const Block& tried, const Block& now) {
                     return !is_lost(tried) || tried.location == now.location;
                   })) {
      log::error("block {} is lost: pack {} {}", addresses[lost - loaded.blocks.begin()].hex(),
                 lost->location.pack,
                 lost->is_unreadable ? "cannot be read" : "is missing or cut short");
      return loaded;
    }
  }
}

}  // namespace safius::storaged
