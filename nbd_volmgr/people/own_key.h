#pragma once

#include <string>
#include <string_view>

#include "nbd_volmgr/profile_directory.h"

// Replacing a user's own key and recovery key. Each function may be killed at any point.
namespace safius {

// Loads a user's or a host's profile for use. If its key is due for replacement, and the servers
// answer, and no mount runs with it, replaces it first. Leaves no thread behind.
Result<Profile> open_profile(const Env& env, const std::string& directory,
                             PassphraseSource& passphrase);

// Puts the key file under `next`, or under no passphrase if that is empty, and replaces a user's
// key; with `now`, even if mounts run with it. After an outer error nothing has changed. An inner
// one says why the key is still due for replacement.
Result<Status> change_passphrase(const Env& env, const ProfileConfig& config,
                                 PassphraseSource& current, std::string_view next, bool now);

// Makes a new recovery key, and ends the earlier one only once `deliver` has taken the sheet.
Status make_recovery_sheet(const Env& env, const Profile& profile,
                           const std::function<Status(const std::string&)>& deliver);

struct RecoverySheet {
  Identity key;
  std::optional<SiteDetails> details;  // absent if the text is the key alone

  // kDenied, saying what is wrong.
  static Result<RecoverySheet> parse(std::string_view text);
};

struct Restored {
  std::string user;
  std::string set_aside;  // where an unusable key file went, if there was one
  bool cut_mounts_off = false;
};

// Gives `directory` a new own key, under `next` unless that is empty, and a profile.conf if it has
// none. `current` is for a key file that is there: kExists if that works, or might.
Result<Restored> restore_key(const Env& env, const std::string& directory,
                             const RecoverySheet& sheet, PassphraseSource& current,
                             std::string_view next);

}  // namespace safius
