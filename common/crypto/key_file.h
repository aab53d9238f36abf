#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/crypto/passphrase.h"
#include "common/ids.h"
#include "common/os/disk.h"
#include "common/os/random.h"

namespace safius {

// The text that holds an Identity's seed, in the clear or under a passphrase. Wipes its secrets.
class KeyFile {
 public:
  static constexpr size_t kMaxSeeds = 32;

  // Oldest first. There are several only while the last is replacing the others.
  std::vector<SymmetricKey> seeds;

  explicit KeyFile(const SymmetricKey& seed);
  KeyFile(KeyFile&&) = default;
  KeyFile& operator=(KeyFile&&) = default;
  ~KeyFile();

  // Takes the text in any encoding and spacing that an editor or a mail program may leave it in.
  // kUnsupported for another version, kCorrupt for damage, and kDenied for a wrong passphrase.
  // Errors never show the contents. `path` is for the prompt.
  static Result<KeyFile> parse(std::string_view contents, PassphraseSource& passphrase,
                               const std::string& path);
  // Also kDenied if the file is open to other users. Ends this process's core dumps.
  static Result<KeyFile> read(Disk& disk, const std::string& path, PassphraseSource& passphrase);

  // An empty one leaves the seeds in the clear. Slow on purpose.
  void set_passphrase(std::string_view passphrase, Random& random);
  bool has_passphrase() const { return seal_.has_value(); }

  std::string format(Random& random) const;
  // Makes or replaces the file, atomically and durably. Writers must take turns.
  Status write(Disk& disk, const std::string& path, Random& random) const;

 private:
  // scrypt's parameters, and its result.
  struct Seal {
    uint8_t log2_n = 0;
    uint8_t r = 0;
    uint8_t p = 0;
    Nonce salt;
    SymmetricKey key;

    std::string parameters() const;
    void derive(std::string_view passphrase);
  };

  KeyFile() { seeds.reserve(kMaxSeeds); }
  Status take_seeds(std::string& bytes);
  Status unseal(std::string_view parameters, std::string_view box, PassphraseSource& passphrase,
                const std::string& path);

  std::optional<Seal> seal_;
};

}  // namespace safius
