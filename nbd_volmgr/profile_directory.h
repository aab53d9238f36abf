#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "common/crypto/key_file.h"
#include "nbd_volmgr/profile.h"

// Reading and making the files of a profile. To use one, see open_profile() in people/own_key.h.
namespace safius {

// All that a client must know of a site. None of it is secret.
struct SiteDetails {
  SiteId site;
  Peer storaged{.name = "storaged"};
  Peer lhashd{.name = "lhashd"};

  // With socket paths that do not lead through the profile.
  static SiteDetails of(const Profile& profile);
  std::string encode() const;
  // kInvalid unless `bytes` is exactly one encoding.
  static Result<SiteDetails> decode(std::string_view bytes);
};

// A profile without its key.
struct ProfileConfig {
  std::string directory;  // absolute
  SiteDetails details;
  Settings settings;
  std::string passphrase_file;
  bool is_host = false;

  // kNotFound if there is no profile.conf.
  static Result<ProfileConfig> read(Disk& disk, const std::string& directory);
  // Makes the directory and writes `details` as its profile.conf.
  Status write(Disk& disk) const;

  std::string key_path() const;
  Result<KeyFile> read_key(Disk& disk, PassphraseSource& passphrase) const;
  Profile with(const Identity& identity) const;
};

// Waits for, and then keeps out, others who would change the profile's key file.
Result<std::unique_ptr<File>> lock_profile(const Env& env, const std::string& directory);

// Makes a profile with a new key, under `passphrase` unless that is empty. kExists if `directory`
// has a key, or the settings of another site. If it is cut short, it can be run again.
Result<Profile> create_profile(const Env& env, const std::string& directory,
                               const SiteDetails& details, bool is_host,
                               std::string_view passphrase);

}  // namespace safius
