#include "common/crypto/curve25519.h"

#include <cryptopp/donna.h>
#include <cryptopp/misc.h>
#include <endian.h>

#include <algorithm>
#include <array>

namespace safius::curve25519 {
namespace {

// A 256-bit number with the most significant word first, so that arrays compare as numbers do.
using Number = std::array<uint64_t, 4>;

constexpr uint64_t kOnes = ~uint64_t{0};
constexpr Number kFieldPrime = {kOnes >> 1, kOnes, kOnes, kOnes - 18};
constexpr Number kGroupOrder = {0x1000000000000000, 0, 0x14def9dea2f79cd6, 0x5812631a5cf5d3ed};

// The y coordinates of the points of order 1, 2, 4, 8 and 8.
constexpr std::array<Number, 5> kSmallOrder = {{
    {0, 0, 0, 1},
    {kOnes >> 1, kOnes, kOnes, kOnes - 19},
    {0, 0, 0, 0},
    {0x05fc536d880238b1, 0x3933c6d305acdfd5, 0xf098eff289f4c345, 0xb027b2c28f95e826},
    {0x7a03ac9277fdc74e, 0xc6cc392cfa53202a, 0x0f67100d760b3cba, 0x4fd84d3d706a17c7},
}};

Number from_little_endian(ByteView bytes) {
  Number number;
  std::memcpy(number.data(), bytes.data(), sizeof number);
  std::reverse(number.begin(), number.end());
  for (uint64_t& word : number) word = le64toh(word);
  return number;
}

bool is_acceptable_point(ByteView encoded) {
  Number y = from_little_endian(encoded);
  y[0] &= kOnes >> 1;  // the top bit is the sign of x
  return y < kFieldPrime &&
         std::find(kSmallOrder.begin(), kSmallOrder.end(), y) == kSmallOrder.end();
}

}  // namespace

PublicKey public_key_of(const SymmetricKey& signing_secret) {
  PublicKey key;
  CryptoPP::Donna::ed25519_publickey(key.bytes.data(), signing_secret.bytes.data());
  return key;
}

Signature sign(const SymmetricKey& signing_secret, const PublicKey& key, ByteView message) {
  Signature signature;
  CryptoPP::Donna::ed25519_sign(message.data(), message.size(), signing_secret.bytes.data(),
                                key.bytes.data(), signature.bytes.data());
  return signature;
}

// Crypto++ makes none of the first three checks.
bool verify(const PublicKey& key, ByteView message, const Signature& signature) {
  return is_acceptable_point(key.view()) && is_acceptable_point(signature.view().first(32)) &&
         from_little_endian(signature.view().last(32)) < kGroupOrder &&
         CryptoPP::Donna::ed25519_sign_open(message.data(), message.size(), key.bytes.data(),
                                            signature.bytes.data()) == 0;
}

WrappingKey wrapping_key_of(const SymmetricKey& secret) {
  WrappingKey key;
  CryptoPP::Donna::curve25519_mult(key.bytes.data(), secret.bytes.data());
  return key;
}

std::optional<SymmetricKey> agree(const SymmetricKey& secret, const WrappingKey& other) {
  constexpr SymmetricKey kZero;
  SymmetricKey shared;
  if (CryptoPP::Donna::curve25519_mult(shared.bytes.data(), secret.bytes.data(),
                                       other.bytes.data()) != 0 ||
      CryptoPP::VerifyBufsEqual(shared.bytes.data(), kZero.bytes.data(), SymmetricKey::kSize)) {
    return std::nullopt;
  }
  return shared;
}

}  // namespace safius::curve25519
