#include "common/crypto/cipher.h"

#include <cryptopp/aes.h>
#include <cryptopp/gcm.h>
#include <cryptopp/hkdf.h>
#include <cryptopp/modes.h>
#include <cryptopp/sha.h>
#include <endian.h>

#include <array>

#include "common/crypto/backends.h"
#include "common/crypto/box_key.h"
#include "common/crypto/wipe.h"

namespace safius {
namespace {

constexpr size_t kSaltBytes = 32;
constexpr size_t kTagBytes = 16;
constexpr std::array<uint8_t, 12> kZeroNonce = {};
static_assert(kBoxOverheadBytes == kSaltBytes + kTagBytes);

template <typename Gcm>
void set_box_key(Gcm& gcm, const SymmetricKey& box_key) {
  gcm.SetKeyWithIV(box_key.bytes.data(), SymmetricKey::kSize, kZeroNonce.data(), kZeroNonce.size());
}

}  // namespace

void backends::portable_keystream(const SymmetricKey& key, uint64_t offset, ByteView in,
                                  MutableBytes out) {
  const std::array<uint64_t, 2> counter = {0, htobe64(offset / CryptoPP::AES::BLOCKSIZE)};
  CryptoPP::CTR_Mode<CryptoPP::AES>::Encryption cipher(
      key.bytes.data(), SymmetricKey::kSize, reinterpret_cast<const uint8_t*>(counter.data()));
  if (!in.empty()) cipher.ProcessData(out.data(), in.data(), in.size());
}

void apply_keystream(const SymmetricKey& key, uint64_t offset, ByteView in, MutableBytes out) {
  INVARIANT(in.size() == out.size() && offset % CryptoPP::AES::BLOCKSIZE == 0);
  if (!backends::vector_keystream(key, offset, in, out)) {
    backends::portable_keystream(key, offset, in, out);
  }
}

SymmetricKey derive_key(const SymmetricKey& secret, ByteView salt, ByteView context) {
  SymmetricKey key;
  CryptoPP::HKDF<CryptoPP::SHA256>().DeriveKey(
      key.bytes.data(), SymmetricKey::kSize, secret.bytes.data(), SymmetricKey::kSize, salt.data(),
      salt.size(), context.data(), context.size());
  return key;
}

std::string seal_box(const SymmetricKey& key, ByteView context, ByteView plaintext,
                     Random& random) {
  std::string box(plaintext.size() + kBoxOverheadBytes, '\0');
  const MutableBytes bytes = mutable_bytes_of(box);
  random.fill(bytes.first(kSaltBytes));
  CryptoPP::GCM<CryptoPP::AES>::Encryption gcm;
  SymmetricKey box_key = derive_box_key(key, context, bytes);
  set_box_key(gcm, box_key);
  wipe(box_key);
  gcm.ProcessData(bytes.data() + kSaltBytes, plaintext.data(), plaintext.size());
  gcm.TruncatedFinal(bytes.last(kTagBytes).data(), kTagBytes);
  return box;
}

SymmetricKey derive_box_key(const SymmetricKey& key, ByteView context, ByteView box) {
  return derive_key(key, box.first(std::min(kSaltBytes, box.size())), context);
}

Result<std::string> open_box(const SymmetricKey& key, ByteView context, ByteView box) {
  SymmetricKey box_key = derive_box_key(key, context, box);
  Result<std::string> plaintext = open_with_box_key(box_key, box);
  wipe(box_key);
  return plaintext;
}

Result<std::string> open_with_box_key(const SymmetricKey& box_key, ByteView box) {
  if (box.size() < kBoxOverheadBytes) {
    return fail(Errc::kCorrupt, "the sealed data is cut short at {} bytes", box.size());
  }
  std::string plaintext(box.size() - kBoxOverheadBytes, '\0');
  CryptoPP::GCM<CryptoPP::AES>::Decryption gcm;
  set_box_key(gcm, box_key);
  gcm.ProcessData(mutable_bytes_of(plaintext).data(), box.data() + kSaltBytes, plaintext.size());
  if (!gcm.TruncatedVerify(box.last(kTagBytes).data(), kTagBytes)) {
    explicit_bzero(plaintext.data(), plaintext.size());
    return fail(Errc::kCorrupt, "the sealed data was altered, or belongs to another key or place");
  }
  return plaintext;
}

}  // namespace safius
