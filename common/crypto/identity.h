#pragma once

#include <memory>
#include <string>

#include "common/ids.h"
#include "common/os/disk.h"
#include "common/os/random.h"
#include "common/result.h"

namespace safius {

// One party's private keys: an Ed25519 key and an X25519 key, both derived from one seed.
// Immutable, thread-safe and cheap to copy. The last copy wipes the keys.
class Identity {
 public:
  explicit Identity(const SymmetricKey& seed);
  static Identity generate(Random& random);

  // A key file is text with a version and a checksum, so damage is named as such (kCorrupt).
  static Result<Identity> load(Disk& disk, const std::string& path);
  // kExists if `path` does: a key is never overwritten.
  Status save(Disk& disk, const std::string& path) const;

  const PublicKey& public_key() const;
  const WrappingKey& wrapping_key() const;

  Signature sign(ByteView message) const;
  // Opens the result of wrap_key(), or fails with kDenied.
  Result<SymmetricKey> unwrap_key(ByteView context, ByteView wrapped) const;
  // The raw Ed25519 private key, for TLS.
  ByteView signing_secret() const;

 private:
  struct Keys;
  std::shared_ptr<const Keys> keys_;
};

// Strict: non-canonical signatures and keys, and keys of small order, never pass.
bool verify_signature(const PublicKey& key, ByteView message, const Signature& signature);

// Encrypts `key` so that only `recipient` can read it, and only with the same `context`.
Result<std::string> wrap_key(const WrappingKey& recipient, ByteView context,
                             const SymmetricKey& key, Random& random);

}  // namespace safius
