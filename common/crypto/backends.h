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

// libipsec-mb. False means that the build, the processor or the library could not do the work, and
// the portable function must; `in` is then intact.
bool has_vector_backend();
bool vector_keystream(const SymmetricKey& key, uint64_t offset, ByteView in, MutableBytes out);
bool vector_digests(std::span<const ChunkJob> jobs);

// How many of `jobs` chunks fill enough lanes for vector_digests() to be the faster.
size_t worth_vector_digests(size_t jobs);

}  // namespace safius::backends
