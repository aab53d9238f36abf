#pragma once

#include <string>
#include <string_view>

#include "common/crypto/hash.h"
#include "common/statements/grant.h"
#include "common/statements/request.h"
#include "common/statements/seal.h"
#include "tests/support/sample_bytes.h"

// One site with fixed keys, so that a target can sign and seal what the fuzzer has changed.
namespace safius::fuzz {

using testing::filled_with;

inline const auto kSite = filled_with<SiteId>(1);
inline const Identity kStoraged(filled_with<SymmetricKey>(2));
inline const Identity kLhashd(filled_with<SymmetricKey>(3));
inline const Identity kAlice(filled_with<SymmetricKey>(4));
inline const Identity kMallory(filled_with<SymmetricKey>(5));
inline const ServerKeys kServers{kSite, kStoraged.public_key(), kLhashd.public_key()};
inline const auto kNonce = filled_with<Nonce>(6);
inline testing::ConstantRandom fixed_random(7);

inline constexpr UserId kAliceId{2};
inline constexpr UserId kMalloryId{3};
inline constexpr FilegroupId kShare{1};
inline constexpr InodeNumber kInode = make_inode_number(MountId{1}, 1);

inline BlockRef block_of(std::string_view bytes) {
  const ByteView view = bytes_of(bytes);
  return {addresses_of(kSite, {&view, 1}).front(), static_cast<uint32_t>(bytes.size()), kInode,
          kShare};
}

inline Request alice_asks(uint64_t count, OperationKind kind, const BlockRef& block) {
  return {kAliceId, kAlice.public_key(), kNonce, count, {{kind, block}}};
}

template <typename Statement>
Signed signed_by(const Identity& signer, const Statement& statement) {
  return Signed::sign(statement.encode(kSite), signer);
}

// The link that follows `before`.
inline Receipt granted(const Signed& subject, const Position& before = {},
                       const Identity& signer = kStoraged) {
  return {subject, signed_by(signer, Grant{kServers.storaged, before.sequence + 1, before.grant,
                                           subject.digest()})};
}

template <typename T>
std::string written(const T& value) {
  ByteWriter writer;
  value.write_to(writer);
  return writer.take();
}

}  // namespace safius::fuzz
