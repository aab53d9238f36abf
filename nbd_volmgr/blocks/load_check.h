#pragma once

#include <span>
#include <utility>
#include <vector>

#include "common/statements/request.h"

namespace safius::storage {
class LoadCall;
class LoadReply;
}  // namespace safius::storage

// Asks for blocks, and checks storaged's answer against their addresses. Every error is kCorrupt,
// and names the block and the cause.
namespace safius {

storage::LoadCall load_call(std::span<const BlockRef> blocks, uint32_t first_chunk = 0,
                            uint32_t count = 0);

// The blocks that are missing or altered. Fails if the answer cannot be told apart into blocks.
Result<std::vector<std::pair<BlockRef, Error>>> check_loaded_blocks(
    const SiteId& site, std::span<const BlockRef> blocks, const storage::LoadReply& reply,
    ByteView payload);

// Returns the chunks' bytes, within `payload`.
Result<ByteView> check_loaded_chunks(const SiteId& site, const BlockRef& block,
                                     uint32_t first_chunk, uint32_t count,
                                     const storage::LoadReply& reply, ByteView payload);

// For the outcome UNREADABLE. It is kIo, so that nothing is given up for good because of it.
Failure out_of_reach(const BlockRef& block);

}  // namespace safius
