#include "nbd_volmgr/blocks/block_loader.h"

#include <algorithm>
#include <utility>

#include "common/crypto/hash.h"
#include "common/wire/storage.pb.h"

namespace safius {
namespace {

Failure altered(const BlockRef& block, std::string_view how) {
  return fail(Errc::kCorrupt, "block {} was altered: {}", block.address.hex(), how);
}

Failure mismatch(const BlockRef& block) {
  return altered(block, "the bytes from storaged do not match its address");
}

Failure wrong_length(const BlockRef& block) {
  return altered(block, "storaged gave the wrong number of bytes");
}

}  // namespace

Result<Buffer> BlockLoader::fetch(std::span<const BlockRef> blocks, uint32_t first_chunk,
                                  uint32_t count) {
  storage::LoadCall call;
  call.mutable_addresses()->reserve(blocks.size() * Address::kSize);
  for (const BlockRef& block : blocks)
    call.mutable_addresses()->append(chars_of(block.address.view()));
  call.set_first_chunk(first_chunk);
  call.set_chunk_count(count);
  const uint64_t known_sequence = witness_.latest().sequence;
  storage::LoadReply reply;
  ASSIGN(Buffer payload, pool_.call(storage::LOAD, call, reply));

  if (std::cmp_not_equal(reply.outcomes_size(), blocks.size()) ||
      std::cmp_not_equal(reply.sizes_size(), blocks.size())) {
    return altered(blocks.front(), "storaged's answer is malformed");
  }
  for (int i = 0; i < reply.outcomes_size(); ++i) {
    const BlockRef& block = blocks[i];
    if (reply.outcomes(i) == storage::LoadReply::FOUND) {
      if (reply.sizes(i) != block.size) return wrong_length(block);
    } else if (reply.head_sequence() < known_sequence) {
      return fail(Errc::kCorrupt,
                  "block {} is missing: storaged was rolled back from grant {} to {}",
                  block.address.hex(), known_sequence, reply.head_sequence());
    } else {
      return fail(Errc::kCorrupt, "block {} is missing: {}", block.address.hex(),
                  reply.outcomes(i) == storage::LoadReply::LOST
                      ? "storaged has lost the pack that held it"
                      : "storaged has no record of it");
    }
  }
  return payload;
}

Result<std::shared_ptr<const BlockGroup>> BlockLoader::load(std::span<const BlockRef> blocks) {
  auto group = std::make_shared<BlockGroup>();
  ASSIGN(group->bytes, fetch(blocks, 0, 0));
  group->blocks.assign(blocks.begin(), blocks.end());

  ByteReader bytes(group->bytes.view());
  std::vector<ByteView> views;
  views.reserve(blocks.size());
  for (const BlockRef& block : blocks) views.push_back(bytes.take(block.size));
  if (!bytes.finished()) return wrong_length(blocks.front());

  const std::vector<Address> addresses = addresses_of(site_, views);
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (addresses[i] != blocks[i].address) return mismatch(blocks[i]);
  }
  return group;
}

Result<BlockLoader::Chunks> BlockLoader::load_chunks(const BlockRef& block, uint32_t first_chunk,
                                                     uint32_t count) {
  Chunks chunks;
  ASSIGN(chunks.payload, fetch({&block, 1}, first_chunk, count));

  ByteReader reader(chunks.payload.view());
  std::vector<Digest> digests(chunk_count(block.size));
  for (Digest& digest : digests) digest = reader.get<Digest>();
  chunks.bytes = reader.take(std::min(count * kChunkBytes, block.size - first_chunk * kChunkBytes));
  if (!reader.finished()) return wrong_length(block);

  const std::vector<Digest> found = digest_chunks({&chunks.bytes, 1});
  if (address_of(site_, block.size, digests) != block.address ||
      !std::equal(found.begin(), found.end(), digests.begin() + first_chunk)) {
    return mismatch(block);
  }
  return chunks;
}

}  // namespace safius
