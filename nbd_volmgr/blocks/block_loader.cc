#include "nbd_volmgr/blocks/block_loader.h"

#include <algorithm>

#include "common/wire/storage.pb.h"
#include "nbd_volmgr/blocks/load_check.h"

namespace safius {

Failure BlockLoader::damaged(const BlockRef& block, const Error& cause) const {
  if (on_damage_) TRY(on_damage_(block.address));
  return Failure(cause);
}

Result<Buffer> BlockLoader::fetch(std::span<const BlockRef> blocks, uint32_t first_chunk,
                                  uint32_t count, storage::LoadReply& reply) {
  const uint64_t known_sequence = witness_.latest().sequence;
  Result<Buffer> payload = pool_.call(storage::LOAD, load_call(blocks, first_chunk, count), reply);
  if (!payload && payload.error().code == Errc::kIo)
    return damaged(blocks.front(), payload.error());
  if (!payload || reply.head_sequence() >= known_sequence) return payload;
  for (int i = 0; i < reply.outcomes_size() && std::cmp_less(i, blocks.size()); ++i) {
    if (reply.outcomes(i) == storage::LoadReply::FOUND) continue;
    return damaged(
        blocks[i],
        fail(Errc::kCorrupt, "block {} is missing: storaged was rolled back from grant {} to {}",
             blocks[i].address.hex(), known_sequence, reply.head_sequence())
            .value());
  }
  return payload;
}

Result<std::shared_ptr<const BlockGroup>> BlockLoader::load(std::span<const BlockRef> blocks) {
  auto group = std::make_shared<BlockGroup>();
  storage::LoadReply reply;
  ASSIGN(group->bytes, fetch(blocks, 0, 0, reply));
  const auto damage = check_loaded_blocks(site_, blocks, reply, group->bytes.view());
  if (!damage) return damaged(blocks.front(), damage.error());
  if (!damage->empty()) return damaged(damage->front().first, damage->front().second);
  group->blocks.assign(blocks.begin(), blocks.end());
  return group;
}

Result<BlockLoader::Chunks> BlockLoader::load_chunks(const BlockRef& block, uint32_t first_chunk,
                                                     uint32_t count) {
  storage::LoadReply reply;
  ASSIGN(Buffer payload, fetch({&block, 1}, first_chunk, count, reply));
  const auto bytes = check_loaded_chunks(site_, block, first_chunk, count, reply, payload.view());
  if (!bytes) return damaged(block, bytes.error());
  return Chunks{std::move(payload), *bytes};
}

}  // namespace safius
