#include "common/crypto/key_file.h"

#include <algorithm>
#include <vector>

#include "common/crypto/hash.h"
#include "common/text.h"

namespace safius {
namespace {

constexpr std::string_view kTitle = "safius-private-key";
constexpr std::string_view kVersion = "1";
constexpr size_t kChecksumBytes = 4;

std::string checksum_of(const SymmetricKey& seed) {
  return sha256({bytes_of(kTitle), seed.view()}).str().substr(0, kChecksumBytes);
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

Result<SymmetricKey> parse_words(const std::vector<std::string_view>& words) {
  if (words.size() < 2 || words[0] != kTitle) {
    return damaged(fmt::format("it does not start with '{}' and a version", kTitle));
  }
  if (words[1] != kVersion) {
    if (words[1].size() > 4) return damaged("its version is unreadable");
    return fail(Errc::kUnsupported, "it has version {}, and this program reads {}; upgrade SAFIUS",
                quote(words[1]), kVersion);
  }
  if (words.size() != 6 || words[2] != "seed" || words[4] != "checksum") {
    return damaged("it must have one seed line and then one checksum line");
  }
  const auto seed = SymmetricKey::parse(from_hex(words[3]).value_or(""));
  if (!seed) return damaged("the seed is not 64 hexadecimal digits");
  if (from_hex(words[5]) != checksum_of(*seed)) return damaged("the checksum does not match");
  return *seed;
}

}  // namespace

std::string format_key_file(const SymmetricKey& seed) {
  return fmt::format("{} {}\nseed {}\nchecksum {}\n", kTitle, kVersion, seed.hex(),
                     to_hex(bytes_of(checksum_of(seed))));
}

Result<SymmetricKey> parse_key_file(std::string_view contents) {
  Result<std::string> text = normalise_text(contents);
  if (!text) return damaged("it is not text");
  Result<SymmetricKey> seed = parse_words(words_of(*text));
  explicit_bzero(text->data(), text->size());
  return seed;
}

}  // namespace safius
