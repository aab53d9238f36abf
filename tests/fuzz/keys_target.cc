// Key files, clear and sealed, wrapped keys, and lists of public keys.
#include <openssl/evp.h>

#include <fstream>

#include "common/crypto/cipher.h"
#include "common/crypto/key_file.h"
#include "tests/fuzz/cast.h"
#include "tests/fuzz/honest_record.h"
#include "tests/fuzz/target.h"
#include "tests/support/temp_dir.h"

namespace safius::fuzz {
namespace {

constexpr std::string_view kPassphrase = "correct horse";

// It reads its file once.
PassphraseSource& known_passphrase() {
  static PassphraseSource source;
  if (source.known().empty()) {
    const testing::TempDir directory;
    std::ofstream(directory / "passphrase") << kPassphrase;
    source.fall_back_on(directory / "passphrase");
    sure(source.get("key"));
  }
  return source;
}

// A file that opens is written back with the same seeds.
std::optional<std::string> seeds_in(std::string_view text) {
  const Result<KeyFile> file = KeyFile::parse(text, known_passphrase(), "key");
  if (!accepted(file)) return std::nullopt;
  INVARIANT(!file->seeds.empty() && file->seeds.size() <= KeyFile::kMaxSeeds);
  const KeyFile again = sure(KeyFile::parse(file->format(fixed_random), known_passphrase(), "key"));
  INVARIANT(again.seeds == file->seeds && again.has_passphrase() == file->has_passphrase());
  std::string seeds;
  for (const SymmetricKey& seed : file->seeds) seeds += seed.str();
  return seeds;
}

std::string key_text(std::string_view parameters, std::string_view body) {
  const std::string lines =
      parameters.empty() ? "seed" : "scrypt " + to_hex(bytes_of(parameters)) + "\nbox";
  const Digest digest =
      sha256({bytes_of("safius-private-key"), bytes_of(parameters), bytes_of(body)});
  return fmt::format("safius-private-key 1\n{} {}\nchecksum {}\n", lines, to_hex(bytes_of(body)),
                     digest.hex().substr(0, 8));
}

bool check_key_text(std::string_view text) { return seeds_in(text).has_value(); }

bool check_clear_key(std::string_view seeds) {
  const std::optional<std::string> found = seeds_in(key_text("", seeds));
  INVARIANT(!found || *found == seeds);
  return found.has_value();
}

// The parts are scrypt's parameters and the seeds. Parameters that are allowed but slow are left
// out. Those past the limits stay in, where libFuzzer's limit on allocation would catch their use.
bool check_sealed_key(std::string_view input) {
  const auto parts = parts_of(input, 2);
  ByteReader parameters(parts[0]);
  const uint64_t log2_n = std::min<uint8_t>(parameters.get<uint8_t>(), 32);
  const uint64_t r = parameters.get<uint8_t>();
  const uint64_t p = parameters.get<uint8_t>();
  const auto salt = parameters.get<Nonce>();
  const uint64_t memory = 128 * r << log2_n;

  SymmetricKey key;
  if (memory * p > 8 * kKiB) {
    if (memory <= 64 * kMiB && p <= 16) return false;
  } else if (log2_n > 0 && r * p > 0) {
    INVARIANT(EVP_PBE_scrypt(kPassphrase.data(), kPassphrase.size(), salt.bytes.data(),
                             Nonce::kSize, uint64_t{1} << log2_n, r, p, 0, key.bytes.data(),
                             SymmetricKey::kSize) == 1);
  }
  if (parts[0].empty()) return false;
  const std::string box = seal_box(key, bytes_of(parts[0]), bytes_of(parts[1]), fixed_random);
  const std::optional<std::string> found = seeds_in(key_text(parts[0], box));
  INVARIANT(!found || *found == parts[1]);
  return found.has_value();
}

const std::string& sample_wrap() {
  static const std::string wrap = sure(wrap_key(kAlice.wrapping_key(), bytes_of("place"),
                                                filled_with<SymmetricKey>(8), fixed_random));
  return wrap;
}

bool check_wrapped_key(std::string_view wrap) {
  const bool opens = accepted(kAlice.unwrap_key(bytes_of("place"), bytes_of(wrap)));
  INVARIANT(opens == (wrap == sample_wrap()));
  return opens;
}

bool check_public_keys(std::string_view text) {
  const Result<PublicKeys> keys = PublicKeys::parse(text);
  if (!accepted(keys)) return false;
  INVARIANT(sure(PublicKeys::parse(keys->to_text())).to_text() == keys->to_text());
  for (const auto& [id, user] : keys->users) {
    // A verdict would not show which of the two it names.
    INVARIANT(user.name != kStoragedName);
    sure(check_name("user", user.name));
  }
  return true;
}

}  // namespace

Target keys_target() {
  const auto seed = filled_with<SymmetricKey>(8);
  const std::string text = KeyFile(seed).format(fixed_random);
  std::string utf16 = "\xff\xfe";
  for (const char c : "# my key\r\n" + text) utf16 += {c, '\0'};
  return {
      {check_key_text, {text, utf16}},
      {check_clear_key, {seed.str() + seed.str()}},
      {check_sealed_key, {joined({"\2\1\1" + kNonce.str(), seed.str()})}},
      {check_wrapped_key, {sample_wrap()}},
      {check_public_keys, {HonestRecord::get().keys.to_text()}},
  };
}

}  // namespace safius::fuzz
