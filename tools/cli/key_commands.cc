#include "tools/cli/key_commands.h"

#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstdio>

#include "common/os/path.h"
#include "common/os/secrecy.h"
#include "common/text.h"
#include "nbd_volmgr/people/own_key.h"
#include "tools/site/creation.h"
#include "tools/site/servers.h"
#include "tools/site/up_down.h"

namespace safius::tools {
namespace {

Status refuse_acting_user(Invocation& call) {
  if (!call.options().given("as")) return {};
  return fail(Errc::kInvalid, "a host cannot manage a user's keys; use the user's own profile");
}

void remind_of_passphrase_file(const ProfileConfig& config, const std::string& next) {
  if (next.empty() || config.passphrase_file.empty()) return;
  if (read_passphrase_file(config.passphrase_file).value_or("") == next) return;
  print(fmt::format("Put the new passphrase in {}, which profile.conf names.\n",
                    quote(config.passphrase_file)));
}

Status report_replacement(const Status& replaced, bool now) {
  if (replaced) {
    print("The key is replaced too, so other copies of this profile no longer work.\n");
    return {};
  }
  const Errc code = replaced.error().code;
  print(fmt::format(
      "The key is not replaced yet: {}.\n"
      "The next command or mount that reaches the servers and finds no mount running will\n"
      "replace it. Until then an old copy of the key file still works.\n",
      printable(replaced.error().message)));
  if (code == Errc::kBusy) {
    print("'safius key passwd --now' does not wait, and cuts running mounts off.\n");
  }
  if (!now && (code == Errc::kBusy || code == Errc::kUnavailable)) return {};
  return fail(replaced.error(), "the passphrase changed, but the key did not");
}

Status run_key_passwd(Invocation& call) {
  std::string next_file;
  bool none = false;
  bool now = false;
  call.takes_profile();
  call.options().path("new-passphrase-file", &next_file, "read the new passphrase from this file");
  call.options().flag("no-passphrase", &none, "keep the key with no passphrase");
  call.options().flag("now", &now, "replace the key even if that cuts running mounts off");
  TRY(call.parse());
  if (none && !next_file.empty()) {
    return fail(Errc::kInvalid, "give --new-passphrase-file or --no-passphrase, not both");
  }
  TRY(refuse_acting_user(call));
  const Env env = system_env();
  ASSIGN(const std::string directory, call.profile_directory());
  ASSIGN(const ProfileConfig config, ProfileConfig::read(env.disk, directory));
  PassphraseSource current(call.passphrase_file());
  TRY(config.read_key(env.disk, current));
  const Result<std::string> next = choose_passphrase(next_file, !none && next_file.empty());
  if (!next && next_file.empty() && next.error().code == Errc::kNotFound) {
    return fail(Errc::kNotFound, "{}; add --new-passphrase-file FILE or --no-passphrase",
                next.error().message);
  }
  TRY(next);

  ASSIGN(const Status replaced, change_passphrase(env, config, current, *next, now));
  print(none ? "The key now has no passphrase.\n" : "The passphrase is changed.\n");
  remind_of_passphrase_file(config, *next);
  if (!config.is_host) return report_replacement(replaced, now);
  print("A host keeps its key. To end old copies of it, remove the host and enrol it again.\n");
  return {};
}

Status print_sheet(const std::string& sheet) {
  struct stat output {};
  const bool is_file = fstat(STDOUT_FILENO, &output) == 0 && S_ISREG(output.st_mode);
  if (is_file) fchmod(STDOUT_FILENO, S_IRUSR | S_IWUSR);
  print(sheet);
  if (std::fflush(stdout) == 0 && (!is_file || fsync(STDOUT_FILENO) == 0)) return {};
  return fail_errno(errno, "cannot write the sheet, so any earlier one still works");
}

Status run_key_backup(Invocation& call) {
  call.takes_profile();
  TRY(call.parse());
  TRY(refuse_acting_user(call));
  ASSIGN(const Profile profile, call.user_or_host_profile());
  return make_recovery_sheet(system_env(), profile, print_sheet);
}

// `safius up` needs the key that is being restored. Returns whether the profile is a site's own.
Result<bool> start_own_site(const std::string& directory, const RecoverySheet& sheet) {
  const SiteLayout site{parent_directory(directory)};
  if (site.profile() != directory || !system_disk().exists(site.config(kLhashd))) return false;
  const Result<ProfileConfig> config = ProfileConfig::read(system_disk(), directory);
  if (!config && !sheet.details) return false;
  ASSIGN(const Descriptor lock, lock_site(site));
  TRY(start_servers_without_key(site, config ? config->details : *sheet.details, kDefaultTimeout));
  return true;
}

Status run_key_restore(Invocation& call) {
  std::string next_file;
  bool ask = false;
  call.takes_profile();
  call.options().path("new-passphrase-file", &next_file, "put the new key under this passphrase");
  call.options().flag("ask-passphrase", &ask, "ask for the new key's passphrase");
  ASSIGN(const auto operands, call.parse());
  ASSIGN(const std::string directory, call.profile_directory());
  forbid_core_dumps();
  ASSIGN(const std::string text, read_to_end(operands[0], kMiB));
  const Result<RecoverySheet> sheet = RecoverySheet::parse(text);
  if (!sheet) return fail(sheet.error(), "cannot use " + quote(operands[0]));
  ASSIGN(const std::string next, choose_passphrase(next_file, ask));

  const Env env = system_env();
  PassphraseSource current(call.passphrase_file());
  current.never_ask();
  Result<Restored> restored = restore_key(env, directory, *sheet, current, next);
  if (!restored && restored.error().code == Errc::kUnavailable) {
    ASSIGN(const bool started, start_own_site(directory, *sheet));
    if (started) restored = restore_key(env, directory, *sheet, current, next);
  }
  TRY(restored);
  print(fmt::format("{} has a new key in {}, {}.\nThe old key has ended. The sheet still works.\n",
                    printable(restored->user), quote(directory),
                    next.empty() ? "with no passphrase" : "under the new passphrase"));
  if (!restored->set_aside.empty()) {
    print(fmt::format("The unusable key file is now {}.\n", quote(restored->set_aside)));
  }
  if (restored->cut_mounts_off) print("Mounts with the old key are cut off; mount them again.\n");
  return {};
}

constexpr std::array<Command, 3> kKeyCommands = {{
    {"key passwd", "", "Set or change the passphrase, and replace the key", run_key_passwd},
    {"key backup", "", "Print a new recovery sheet, which ends the earlier one", run_key_backup},
    {"key restore", "SHEET_FILE", "Replace a lost key, with a recovery sheet", run_key_restore},
}};

}  // namespace

std::span<const Command> key_commands() { return kKeyCommands; }

Result<std::string> choose_passphrase(const std::string& file, bool ask) {
  if (file.empty()) return ask ? ask_new_passphrase() : "";
  if (ask) return fail(Errc::kInvalid, "give a passphrase file or --ask-passphrase, not both");
  return read_passphrase_file(file);
}

}  // namespace safius::tools
