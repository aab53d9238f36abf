#include "common/crypto/key_file.h"

#include <cryptopp/scrypt.h>

#include <algorithm>
#include <filesystem>

#include "common/codec.h"
#include "common/crypto/cipher.h"
#include "common/crypto/hash.h"
#include "common/crypto/wipe.h"
#include "common/os/secrecy.h"
#include "common/text.h"

namespace safius {
namespace {

constexpr std::string_view kTitle = "safius-private-key";
constexpr std::string_view kVersion = "1";
constexpr size_t kChecksumBytes = 4;
constexpr size_t kMaxKeyFileBytes = 16384;
constexpr uint64_t kMaxScryptBytes = 64 * kMiB;
constexpr uint8_t kMaxScryptPasses = 16;

// Wipes the text when it goes.
struct SecretText {
  std::string text;
  ~SecretText() { explicit_bzero(text.data(), text.size()); }
};

std::string checksum_of(std::string_view parameters, std::string_view body) {
  const Digest digest = sha256({bytes_of(kTitle), bytes_of(parameters), bytes_of(body)});
  return digest.str().substr(0, kChecksumBytes);
}

// Makes tabs spaces, and returns the words outside comment lines.
std::vector<std::string_view> words_of(std::string& text) {
  std::replace(text.begin(), text.end(), '\t', ' ');
  std::vector<std::string_view> words;
  for (const std::string_view line : split(text, '\n')) {
    if (trim(line).starts_with('#')) continue;
    for (const std::string_view word : split(line, ' ')) {
      if (!trim(word).empty()) words.push_back(trim(word));
    }
  }
  return words;
}

Failure damaged(std::string_view cause) {
  return fail(Errc::kCorrupt, "it is damaged: {}; restore it from a backup", cause);
}

Status check_title(const std::vector<std::string_view>& words) {
  if (words.size() < 2 || words[0] != kTitle) {
    return damaged(fmt::format("it does not start with '{}' and a version", kTitle));
  }
  if (words[1] == kVersion) return {};
  if (words[1].size() > 4) return damaged("its version is unreadable");
  return fail(Errc::kUnsupported, "it has version {}, and this program reads {}; upgrade SAFIUS",
              quote(words[1]), kVersion);
}

}  // namespace

std::string KeyFile::Seal::parameters() const {
  return ByteWriter().put(log2_n).put(r).put(p).put(salt).take();
}

void KeyFile::Seal::derive(std::string_view passphrase) {
  CryptoPP::Scrypt().DeriveKey(key.bytes.data(), key.bytes.size(), bytes_of(passphrase).data(),
                               passphrase.size(), salt.bytes.data(), salt.bytes.size(),
                               uint64_t{1} << log2_n, r, p);
}

KeyFile::KeyFile(const SymmetricKey& seed) : KeyFile() {
  forbid_core_dumps();
  seeds.push_back(seed);
}

KeyFile::~KeyFile() {
  for (SymmetricKey& seed : seeds) wipe(seed);
  if (seal_) wipe(seal_->key);
}

Status KeyFile::take_seeds(std::string& bytes) {
  ByteReader reader(bytes);
  while (reader.remaining() > 0 && seeds.size() < kMaxSeeds) {
    seeds.push_back(reader.get<SymmetricKey>());
  }
  explicit_bzero(bytes.data(), bytes.size());
  if (reader.finished() && !seeds.empty()) return {};
  return damaged("a seed is not 64 hexadecimal digits");
}

Status KeyFile::unseal(std::string_view parameters, std::string_view box,
                       PassphraseSource& passphrase, const std::string& path) {
  ByteReader reader(parameters);
  Seal& seal = seal_.emplace(Seal{reader.get<uint8_t>(), reader.get<uint8_t>(),
                                  reader.get<uint8_t>(), reader.get<Nonce>()});
  const bool bounded = seal.log2_n > 0 && seal.log2_n < 32 && seal.r > 0 && seal.p > 0 &&
                       seal.p <= kMaxScryptPasses &&
                       (uint64_t{128} * seal.r << seal.log2_n) <= kMaxScryptBytes;
  if (!reader.finished() || !bounded) return damaged("its scrypt parameters are out of range");
  ASSIGN(const std::string_view given, passphrase.get(path));
  seal.derive(given);
  Result<std::string> opened = open_box(seal.key, bytes_of(parameters), bytes_of(box));
  if (opened) return take_seeds(*opened);
  // The checksum has shown that the file is whole.
  return fail(Errc::kDenied, "wrong passphrase{}",
              passphrase.file().empty() ? "" : " in " + quote(passphrase.file()));
}

Result<KeyFile> KeyFile::parse(std::string_view contents, PassphraseSource& passphrase,
                               const std::string& path) {
  Result<std::string> normalised = normalise_text(contents);
  if (!normalised) return damaged("it is not text");
  SecretText text{std::move(*normalised)};
  const std::vector<std::string_view> words = words_of(text.text);
  TRY(check_title(words));
  const bool sealed = words.size() == 8 && words[2] == "scrypt" && words[4] == "box";
  const bool clear = words.size() == 6 && words[2] == "seed";
  if (!(sealed || clear) || words[words.size() - 2] != "checksum") {
    return damaged("it must have a seed line, or scrypt and box lines, and then a checksum line");
  }
  const std::string parameters = sealed ? from_hex(words[3]).value_or("") : "";
  SecretText body{from_hex(words[words.size() - 3]).value_or("")};
  if (from_hex(words.back()) != checksum_of(parameters, body.text)) {
    return damaged("the checksum does not match");
  }
  KeyFile file;
  TRY(sealed ? file.unseal(parameters, body.text, passphrase, path) : file.take_seeds(body.text));
  return file;
}

Result<KeyFile> KeyFile::read(Disk& disk, const std::string& path, PassphraseSource& passphrase) {
  forbid_core_dumps();
  SecretText contents;
  ASSIGN(contents.text, read_file(disk, path, kMaxKeyFileBytes));
  if (const Status closed = check_private(path); !closed) return fail(closed.error(), "key file");
  Result<KeyFile> file = parse(contents.text, passphrase, path);
  if (!file) return fail(file.error(), "key file " + quote(path));
  return file;
}

void KeyFile::set_passphrase(std::string_view passphrase, Random& random) {
  if (seal_) wipe(seal_->key);
  seal_.reset();
  if (passphrase.empty()) return;
  // 32 MiB, three times over.
  seal_.emplace(Seal{.log2_n = 15, .r = 8, .p = 3, .salt = random.make<Nonce>()})
      .derive(passphrase);
}

std::string KeyFile::format(Random& random) const {
  SecretText body;
  body.text.reserve(seeds.size() * SymmetricKey::kSize);
  for (const SymmetricKey& seed : seeds) body.text += chars_of(seed.view());
  if (!seal_) {
    const SecretText digits{to_hex(bytes_of(body.text))};
    return fmt::format("{} {}\nseed {}\nchecksum {}\n", kTitle, kVersion, digits.text,
                       to_hex(bytes_of(checksum_of("", body.text))));
  }
  const std::string parameters = seal_->parameters();
  const std::string box = seal_box(seal_->key, bytes_of(parameters), bytes_of(body.text), random);
  return fmt::format("{} {}\nscrypt {}\nbox {}\nchecksum {}\n", kTitle, kVersion,
                     to_hex(bytes_of(parameters)), to_hex(bytes_of(box)),
                     to_hex(bytes_of(checksum_of(parameters, box))));
}

Status KeyFile::write(Disk& disk, const std::string& path, Random& random) const {
  const SecretText contents{format(random)};
  // A copy left behind a link would keep the old passphrase.
  std::error_code absent;
  const std::string target = std::filesystem::canonical(path, absent);
  const std::string& place = absent ? path : target;
  return keeping_owner(place, [&] { return replace_file(disk, place, contents.text); });
}

}  // namespace safius
