#pragma once

#include <optional>

#include "common/ids.h"

// Ed25519 and X25519 on raw keys, as in RFC 8032 and RFC 7748, for identity.cc and its tests.
// Thread-safe.
namespace safius::curve25519 {

PublicKey public_key_of(const SymmetricKey& signing_secret);
Signature sign(const SymmetricKey& signing_secret, const PublicKey& key, ByteView message);
bool verify(const PublicKey& key, ByteView message, const Signature& signature);

WrappingKey wrapping_key_of(const SymmetricKey& secret);
// Empty if `other` has small order, which would make the result public.
std::optional<SymmetricKey> agree(const SymmetricKey& secret, const WrappingKey& other);

}  // namespace safius::curve25519
