#include "nbd_volmgr/blocks/load_check.h"

#include <algorithm>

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

Status check_shape(std::span<const BlockRef> blocks, const storage::LoadReply& reply) {
  if (std::cmp_equal(reply.outcomes_size(), blocks.size()) &&
      std::cmp_equal(reply.sizes_size(), blocks.size())) {
    return {};
  }
  return altered(blocks.front(), "storaged's answer is malformed");
}

Status check_found(const BlockRef& block, const storage::LoadReply& reply, int index) {
  if (reply.outcomes(index) == storage::LoadReply::FOUND) {
    return reply.sizes(index) == block.size ? Status() : wrong_length(block);
  }
  if (reply.outcomes(index) == storage::LoadReply::UNREADABLE) return out_of_reach(block);
  return fail(Errc::kCorrupt, "block {} is missing: {}", block.address.hex(),
              reply.outcomes(index) == storage::LoadReply::LOST
                  ? "storaged has lost the pack that held it"
                  : "storaged has no record of it");
}

}  // namespace

Failure out_of_reach(const BlockRef& block) {
  return fail(Errc::kIo,
              "block {} is out of reach: storaged cannot read its disk; if that lasts, replace the "
              "pack that its log names with a copy of all that can be read",
              block.address.hex());
}

storage::LoadCall load_call(std::span<const BlockRef> blocks, uint32_t first_chunk,
                            uint32_t count) {
  storage::LoadCall call;
  call.mutable_addresses()->reserve(blocks.size() * Address::kSize);
  for (const BlockRef& block : blocks) {
    call.mutable_addresses()->append(chars_of(block.address.view()));
  }
  call.set_first_chunk(first_chunk);
  call.set_chunk_count(count);
  return call;
}

Result<std::vector<std::pair<BlockRef, Error>>> check_loaded_blocks(
    const SiteId& site, std::span<const BlockRef> blocks, const storage::LoadReply& reply,
    ByteView payload) {
  TRY(check_shape(blocks, reply));
  std::vector<std::pair<BlockRef, Error>> damage;
  std::vector<const BlockRef*> found;
  std::vector<ByteView> views;
  found.reserve(blocks.size());
  views.reserve(blocks.size());
  ByteReader bytes(payload);
  for (int i = 0; i < reply.outcomes_size(); ++i) {
    const bool is_sent = reply.outcomes(i) == storage::LoadReply::FOUND;
    const ByteView view = bytes.take(is_sent ? reply.sizes(i) : 0);
    if (const Status whole = check_found(blocks[i], reply, i); !whole) {
      damage.emplace_back(blocks[i], whole.error());
      continue;
    }
    found.push_back(&blocks[i]);
    views.push_back(view);
  }
  if (!bytes.finished()) return wrong_length(blocks.front());

  const std::vector<Address> addresses = addresses_of(site, views);
  for (size_t i = 0; i < found.size(); ++i) {
    if (addresses[i] != found[i]->address)
      damage.emplace_back(*found[i], mismatch(*found[i]).value());
  }
  return damage;
}

Result<ByteView> check_loaded_chunks(const SiteId& site, const BlockRef& block,
                                     uint32_t first_chunk, uint32_t count,
                                     const storage::LoadReply& reply, ByteView payload) {
  TRY(check_shape({&block, 1}, reply));
  TRY(check_found(block, reply, 0));
  ByteReader reader(payload);
  std::vector<Digest> digests(chunk_count(block.size));
  for (Digest& digest : digests) digest = reader.get<Digest>();
  ByteView bytes =
      reader.take(std::min(count * kChunkBytes, block.size - first_chunk * kChunkBytes));
  if (!reader.finished()) return wrong_length(block);

  const std::vector<Digest> found = digest_chunks({&bytes, 1});
  if (address_of(site, block.size, digests) != block.address ||
      !std::equal(found.begin(), found.end(), digests.begin() + first_chunk)) {
    return mismatch(block);
  }
  return bytes;
}

}  // namespace safius
