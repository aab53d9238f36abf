#include "common/crypto/passphrase.h"

#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>

#include "common/os/secrecy.h"
#include "common/text.h"

namespace safius {
namespace {

constexpr size_t kMaxPassphraseBytes = 1024;

Result<std::string> passphrase_in(std::string_view text) {
  std::string line(trim(text));
  if (line.empty()) return fail(Errc::kDenied, "the passphrase is empty");
  if (line.find('\n') != std::string::npos) {
    return fail(Errc::kDenied, "it has more than one line; keep only the passphrase");
  }
  if (line.size() > kMaxPassphraseBytes) {
    return fail(Errc::kDenied, "the passphrase is longer than {} bytes", kMaxPassphraseBytes);
  }
  std::replace(line.begin(), line.end(), '\t', ' ');
  if (printable(line) != line) {
    return fail(Errc::kDenied, "the passphrase has control characters or is not UTF-8; use UTF-8");
  }
  return line;
}

// Wipes `raw`.
Result<std::string> clean_passphrase(std::string& raw) {
  Result<std::string> text = normalise_text(raw);
  explicit_bzero(raw.data(), raw.size());
  if (!text) return fail(Errc::kDenied, "{}", text.error().message);
  std::string& decoded = *text;
  Result<std::string> passphrase = passphrase_in(decoded);
  explicit_bzero(decoded.data(), decoded.size());
  return passphrase;
}

Result<std::string> ask_passphrase(const std::string& prompt) {
  forbid_core_dumps();
  ASSIGN(std::string typed, ask_secret(prompt));
  return clean_passphrase(typed);
}

std::string systemd_credential() {
  const char* const directory = std::getenv("CREDENTIALS_DIRECTORY");
  if (directory == nullptr) return "";
  const std::string path = std::string(directory) + "/safius.passphrase";
  return access(path.c_str(), F_OK) == 0 ? path : "";
}

}  // namespace

Result<std::string> read_passphrase_file(const std::string& path) {
  forbid_core_dumps();
  Result<std::string> raw = read_to_end(path, 4 * kMaxPassphraseBytes);
  if (!raw) return fail(raw.error(), "passphrase file");
  Result<std::string> passphrase = clean_passphrase(*raw);
  if (!passphrase) return fail(passphrase.error(), "passphrase file " + quote(path));
  return passphrase;
}

Result<std::string> ask_new_passphrase() {
  ASSIGN(std::string first, ask_passphrase("New passphrase: "));
  ASSIGN(const std::string second, ask_passphrase("New passphrase again: "));
  if (first != second) return fail(Errc::kDenied, "the two passphrases differ; nothing changed");
  return first;
}

PassphraseSource::~PassphraseSource() { explicit_bzero(passphrase_.data(), passphrase_.size()); }

void PassphraseSource::fall_back_on(const std::string& file) {
  if (file_.empty()) file_ = file;
}

Result<std::string_view> PassphraseSource::get(const std::string& key_path) {
  if (!passphrase_.empty()) return passphrase_;
  fall_back_on(systemd_credential());
  if (!file_.empty()) {
    ASSIGN(passphrase_, read_passphrase_file(file_));
    return passphrase_;
  }
  Result<std::string> typed = fail(Errc::kNotFound, "none was given");
  if (may_ask_) typed = ask_passphrase(fmt::format("Passphrase for {}: ", printable(key_path)));
  if (typed) return passphrase_ = std::move(*typed);
  if (typed.error().code != Errc::kNotFound) return Failure(typed.error());
  return fail(Errc::kDenied,
              "it needs a passphrase, and {}; add --passphrase-file FILE, set passphrase-file=FILE "
              "as an option or in profile.conf, or load the systemd credential safius.passphrase",
              typed.error().message);
}

}  // namespace safius
