#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "common/ids.h"

// The two implementations of the bulk primitives, which give the same bytes. Only hash.cc,
// cipher.cc and their tests choose between them. Thread-safe.
namespace safius::backends {

// Asks for the SHA-256 of kChunkBytes at `chunk`.
struct ChunkJob {
  const uint8_t* chunk;
  Digest* digest;
};

// Crypto++.
void portable_keystream(const SymmetricKey& key, uint64_t offset, ByteView in, MutableBytes out);
void portable_digests(std::span<const ChunkJob> jobs);

// libipsec-mb, where the build and the processor have it. The portable functions do what is left.
bool has_vector_backend();
// False, with nothing written, if it cannot do this job.
bool vector_keystream(const SymmetricKey& key, uint64_t offset, ByteView in, MutableBytes out);
// Does as many of the first jobs as fill enough lanes to be the faster, and returns their number.
size_t vector_digests(std::span<const ChunkJob> jobs);

}  // namespace safius::backends
