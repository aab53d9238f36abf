#pragma once

#include <cstddef>
#include <cstdint>

// Limits that both ends of a connection rely on. docs/limits.md lists them for users.
namespace safius {

inline constexpr uint64_t kKiB = 1024;
inline constexpr uint64_t kMiB = 1024 * kKiB;
inline constexpr uint64_t kGiB = 1024 * kMiB;

inline constexpr uint32_t kChunkBytes = 4 * kKiB;
inline constexpr uint32_t kMaxBlockBytes = kMiB;
inline constexpr uint64_t kMaxFileBytes = uint64_t{1} << 50;

inline constexpr size_t kMaxFrameHeaderBytes = kMiB;
inline constexpr size_t kMaxStoragePayloadBytes = 4 * kMiB;  // to and from storaged
inline constexpr size_t kMaxLhashPayloadBytes = 32 * kMiB;   // to lhashd

inline constexpr size_t kMaxBlocksPerMessage = 1024;  // in one store or load
inline constexpr size_t kMaxBatchOperations = 8192;
inline constexpr size_t kMaxCommitInodes = 65536;
inline constexpr size_t kMaxLocksPerMessage = 4096;
inline constexpr size_t kMaxLocksPerMount = 1 << 20;
inline constexpr size_t kMaxRangeLocksPerMount = 1 << 14;

// What one stream may have stored but not yet signed for, counted by space_cost().
inline constexpr uint64_t kMaxUnsignedBytes = 256 * kMiB;

// What a block takes from a space allowance: its bytes, digests, framing and share of a request.
constexpr uint64_t space_cost(uint64_t block_bytes) { return block_bytes + block_bytes / 64 + 256; }

inline constexpr size_t kMaxNameBytes = 64;    // of a user, share or volume
inline constexpr size_t kMaxLabelBytes = 256;  // a mount's description of itself

}  // namespace safius
