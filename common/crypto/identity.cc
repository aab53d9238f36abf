#include "common/crypto/identity.h"

#include <array>
#include <filesystem>

#include "common/codec.h"
#include "common/crypto/cipher.h"
#include "common/crypto/curve25519.h"
#include "common/crypto/key_file.h"
#include "common/crypto/wipe.h"

namespace safius {
namespace {

constexpr std::string_view kSigningLabel = "safius signing key 1";
constexpr std::string_view kWrappingLabel = "safius wrapping key 1";
constexpr std::string_view kWrapLabel = "safius key wrap 1";
constexpr size_t kWrappedBytes = WrappingKey::kSize + kBoxOverheadBytes + SymmetricKey::kSize;

// Consumes `shared`.
SymmetricKey key_for_wrap(SymmetricKey& shared, const WrappingKey& ephemeral,
                          const WrappingKey& recipient) {
  const SymmetricKey key =
      derive_key(shared, ByteWriter().put(ephemeral).put(recipient).view(), bytes_of(kWrapLabel));
  wipe(shared);
  return key;
}

Status write_durably(File& file, std::string_view contents) {
  TRY(file.write_at(0, std::array{bytes_of(contents)}));
  return file.sync();
}

}  // namespace

struct Identity::Keys {
  explicit Keys(const SymmetricKey& from)
      : seed(from),
        signing_secret(derive_key(seed, {}, bytes_of(kSigningLabel))),
        wrapping_secret(derive_key(seed, {}, bytes_of(kWrappingLabel))),
        public_key(curve25519::public_key_of(signing_secret)),
        wrapping_key(curve25519::wrapping_key_of(wrapping_secret)) {}
  ~Keys() {
    wipe(seed);
    wipe(signing_secret);
    wipe(wrapping_secret);
  }

  SymmetricKey seed;
  SymmetricKey signing_secret;
  SymmetricKey wrapping_secret;
  PublicKey public_key;
  WrappingKey wrapping_key;
};

Identity::Identity(const SymmetricKey& seed) : keys_(std::make_shared<Keys>(seed)) {}

Identity Identity::generate(Random& random) {
  auto seed = random.make<SymmetricKey>();
  Identity identity(seed);
  wipe(seed);
  return identity;
}

Result<Identity> Identity::load(Disk& disk, const std::string& path) {
  PassphraseSource passphrase;
  ASSIGN(const KeyFile file, KeyFile::read(disk, path, passphrase));
  return Identity(file.seeds.front());
}

Status Identity::save(Disk& disk, const std::string& path) const {
  ASSIGN(const std::unique_ptr<File> file, disk.open(path, OpenMode::kCreate));
  std::string contents = KeyFile(keys_->seed).format(system_random());
  Status written = write_durably(*file, contents);
  explicit_bzero(contents.data(), contents.size());
  if (!written) {
    (void)disk.remove(path);  // half a key would stand in the way of the next attempt
    return written;
  }
  const std::filesystem::path directory = std::filesystem::path(path).parent_path();
  return disk.sync_directory(directory.empty() ? "." : directory.string());
}

const PublicKey& Identity::public_key() const { return keys_->public_key; }
const WrappingKey& Identity::wrapping_key() const { return keys_->wrapping_key; }
ByteView Identity::signing_secret() const { return keys_->signing_secret.view(); }

Signature Identity::sign(ByteView message) const {
  return curve25519::sign(keys_->signing_secret, keys_->public_key, message);
}

Result<SymmetricKey> Identity::unwrap_key(ByteView context, ByteView wrapped) const {
  const auto refused = [] {
    return fail(Errc::kDenied, "the key was not wrapped for this user and place, or was altered");
  };
  if (wrapped.size() != kWrappedBytes) return refused();
  const auto ephemeral = ByteReader(wrapped).get<WrappingKey>();
  std::optional<SymmetricKey> shared = curve25519::agree(keys_->wrapping_secret, ephemeral);
  if (!shared) return refused();
  SymmetricKey outer = key_for_wrap(*shared, ephemeral, keys_->wrapping_key);
  Result<std::string> opened = open_box(outer, context, wrapped.subspan(WrappingKey::kSize));
  wipe(outer);
  if (!opened) return refused();
  std::string& bytes = *opened;
  const auto key = ByteReader(bytes).get<SymmetricKey>();
  explicit_bzero(bytes.data(), bytes.size());
  return key;
}

bool verify_signature(const PublicKey& key, ByteView message, const Signature& signature) {
  return curve25519::verify(key, message, signature);
}

Result<std::string> wrap_key(const WrappingKey& recipient, ByteView context,
                             const SymmetricKey& key, Random& random) {
  auto secret = random.make<SymmetricKey>();
  const WrappingKey ephemeral = curve25519::wrapping_key_of(secret);
  std::optional<SymmetricKey> shared = curve25519::agree(secret, recipient);
  wipe(secret);
  if (!shared) {
    return fail(Errc::kInvalid, "{} is not a usable wrapping key: anyone could open what it wraps",
                recipient.hex());
  }
  SymmetricKey outer = key_for_wrap(*shared, ephemeral, recipient);
  std::string wrapped = ephemeral.str() + seal_box(outer, context, key.view(), random);
  wipe(outer);
  return wrapped;
}

}  // namespace safius
