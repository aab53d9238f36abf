#pragma once

#include <cstdint>
#include <type_traits>

#include "common/bytes.h"

namespace safius {

using SiteId = FixedBytes<struct SiteIdTag, 16>;    // one filesystem with its two servers
using Nonce = FixedBytes<struct NonceTag, 16>;      // one run of one fileserver
using Address = FixedBytes<struct AddressTag, 32>;  // names a block by its ciphertext
using Digest = FixedBytes<struct DigestTag, 32>;    // SHA-256
using SymmetricKey = FixedBytes<struct SymmetricKeyTag, 32>;
using PublicKey = FixedBytes<struct PublicKeyTag, 32>;      // Ed25519
using WrappingKey = FixedBytes<struct WrappingKeyTag, 32>;  // X25519, the public half
using Signature = FixedBytes<struct SignatureTag, 64>;

// Zero is never a valid value of these.
enum class UserId : uint32_t {};
enum class FilegroupId : uint32_t {};
enum class MountId : uint32_t {};  // given by lhashd to a nonce; prefixes its inode numbers
enum class InodeNumber : uint64_t {};

template <typename Enum>
constexpr std::underlying_type_t<Enum> raw(Enum value) {
  return static_cast<std::underlying_type_t<Enum>>(value);
}

inline constexpr UserId kAdministrator{1};

constexpr InodeNumber make_inode_number(MountId mount, uint32_t counter) {
  return InodeNumber{uint64_t{raw(mount)} << 32 | counter};
}
constexpr MountId creator_of(InodeNumber inode) {
  return MountId{static_cast<uint32_t>(raw(inode) >> 32)};
}

// Each filegroup has one lock with no inode behind it, which serialises moves of directories.
constexpr InodeNumber rename_lock_of(FilegroupId filegroup) {
  return make_inode_number(MountId{}, raw(filegroup));
}
constexpr bool is_rename_lock(InodeNumber inode) { return creator_of(inode) == MountId{}; }

// Ordered by strength.
enum class LockMode : uint8_t { kNone = 0, kShared = 1, kExclusive = 2 };

// An inode's row in the i-tbl, lhashd's table of all inodes: where its current block is.
struct Idata {
  Address address;
  uint32_t size = 0;
  uint64_t incarnation = 0;  // how many commits changed the inode; 0 before the first
  FilegroupId filegroup{};

  friend bool operator==(const Idata&, const Idata&) = default;
};

}  // namespace safius
