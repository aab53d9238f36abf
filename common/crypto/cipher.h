#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

#include "common/ids.h"
#include "common/os/random.h"
#include "common/result.h"

// All functions are thread-safe.
namespace safius {

// AES-256-CTR with the counter at zero at the start of a block; each key encrypts one block.
// `in` stands at `offset` in that block, a multiple of 16. `out` is as long as `in`, and either the
// same bytes or apart from them.
void apply_keystream(const SymmetricKey& key, uint64_t offset, ByteView in, MutableBytes out);

// HKDF-SHA-256.
SymmetricKey derive_key(const SymmetricKey& secret, ByteView salt, ByteView context);

// A box is a 32-byte random salt, AES-256-GCM ciphertext and a 16-byte tag. Its key is
// derive_key(key, salt, context) and is used once, so the GCM nonce is zero.
inline constexpr size_t kBoxOverheadBytes = 48;
std::string seal_box(const SymmetricKey& key, ByteView context, ByteView plaintext, Random& random);
// kCorrupt unless key, context and box all match.
Result<std::string> open_box(const SymmetricKey& key, ByteView context, ByteView box);

}  // namespace safius
