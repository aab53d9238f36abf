#pragma once

#include <string>
#include <string_view>

#include "common/result.h"

// A passphrase is one line of UTF-8 that is not empty, without the white space at either end.
// A tab counts as a space.
namespace safius {

// Takes the file as editors save it; it may be a pipe.
Result<std::string> read_passphrase_file(const std::string& path);
// Asks twice on the terminal. kNotFound if there is none.
Result<std::string> ask_new_passphrase();

// Gets the passphrase of an existing key, once and only if it is needed: from a file, or else the
// systemd credential `safius.passphrase`, or else the terminal.
class PassphraseSource {
 public:
  explicit PassphraseSource(std::string file = "") : file_(std::move(file)) {}
  PassphraseSource(const PassphraseSource&) = delete;
  ~PassphraseSource();

  // For when the constructor was given no file.
  void fall_back_on(const std::string& file);
  void never_ask() { may_ask_ = false; }

  // kDenied, naming the choices, if there is no source. The view lives as long as this object.
  Result<std::string_view> get(const std::string& key_path);
  // Empty until get() has succeeded.
  std::string_view known() const { return passphrase_; }
  // Empty if the passphrase was typed.
  const std::string& file() const { return file_; }

 private:
  std::string file_;
  std::string passphrase_;
  bool may_ask_ = true;
};

}  // namespace safius
