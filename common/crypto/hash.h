#pragma once

#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <span>
#include <vector>

#include "common/ids.h"
#include "common/limits.h"

// All functions are thread-safe.
namespace safius {

// SHA-256 of the pieces, one after another.
Digest sha256(std::initializer_list<ByteView> pieces);

// Detects torn and decayed records on disk. No defence against tampering.
uint32_t crc32c(std::initializer_list<ByteView> pieces);

// SipHash-2-4.
using SipKey = FixedBytes<struct SipKeyTag, 16>;
uint64_t siphash(const SipKey& key, ByteView bytes);

constexpr size_t chunk_count(size_t block_bytes) {
  return (block_bytes + kChunkBytes - 1) / kChunkBytes;
}

// The SHA-256 of every chunk of every block, in order. Chunks of all the blocks share vector lanes,
// so pass as many blocks at once as there are.
std::vector<Digest> digest_chunks(std::span<const ByteView> blocks);

// `chunks` has the chunk_count(size) digests of one block.
Address address_of(const SiteId& site, uint32_t size, std::span<const Digest> chunks);

// Both steps, for callers that do not keep the digests.
std::vector<Address> addresses_of(const SiteId& site, std::span<const ByteView> blocks);

}  // namespace safius
