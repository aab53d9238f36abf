#include "tools/cli/login_commands.h"

#include <unistd.h>

#include <algorithm>
#include <array>

#include "common/os/secrecy.h"
#include "common/text.h"
#include "fs/login.h"
#include "tools/cli/report_format.h"
#include "tools/people/dates.h"
#include "tools/people/roster.h"

namespace safius::tools {
namespace {

constexpr Duration kLoginTrust = std::chrono::hours(12);
constexpr size_t kMaxTokenFileBytes = 64 * kKiB;

void bind_uid(Invocation& call, uint64_t* uid) {
  *uid = getuid();
  call.options().number("uid", uid, "for root: the local uid (default: your own)");
}

Result<uint32_t> as_uid(uint64_t number) {
  if (number < UINT32_MAX) return static_cast<uint32_t>(number);
  return fail(Errc::kInvalid, "{} is not a uid", number);
}

// Trusts the mount's host until `end`, or for longer if it was already.
Result<LoginToken> trust_host_of(const Invocation& call, const std::string& directory,
                                 uint64_t end) {
  ASSIGN(const PublicKey key, host_of_mount(directory));
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const Roster roster, Roster::open(system_env(), profile));
  ASSIGN(const std::vector<Party> hosts, roster.parties(PartyKind::kHost));
  for (const Party& host : hosts) {
    if (host.fingerprint.empty() || !key.hex().starts_with(host.fingerprint)) continue;
    return trust_host(system_env(), profile, host.name, std::max(end, host.trusted_until));
  }
  return fail(Errc::kNotFound, "the host of {} is not enrolled in this profile's site",
              quote(directory));
}

Result<LoginToken> read_token(const std::string& file) {
  Result<std::string> text =
      file.empty() ? ask_secret("Login token: ") : read_to_end(file, kMaxTokenFileBytes);
  if (!text && file.empty())
    return fail(Errc::kInvalid, "there is no terminal; give --token-file or -p");
  TRY(text);
  Result<LoginToken> token = LoginToken::parse(*text);
  return token ? token : fail(Errc::kDenied, "{}", token.error().message);
}

Status run_login(Invocation& call) {
  uint64_t uid_number = 0;
  std::string token_file;
  std::string user;
  std::string until;
  Duration length{};
  call.takes_profile();
  call.options().text("token-file", &token_file, "read the login token from this file");
  call.options().text("until", &until, "with -p: trust the host until this date");
  call.options().duration("for", &length, "or for this long (default: 12h)");
  call.options().text("user", &user, "for root: log in as this user, with no token");
  bind_uid(call, &uid_number);
  ASSIGN(const auto operands, call.parse());
  ASSIGN(const uint32_t uid, as_uid(uid_number));
  if (!user.empty()) return log_in_without_token(operands[0], uid, user);

  LoginToken token;
  if (token_file.empty() && call.names_profile()) {
    ASSIGN(const uint64_t end,
           end_of_period(until, until.empty() && length == Duration() ? kLoginTrust : length));
    ASSIGN(token, trust_host_of(call, operands[0], end));
  } else {
    ASSIGN(token, read_token(token_file));
  }
  return log_in(operands[0], uid, token);
}

Status run_logout(Invocation& call) {
  uint64_t uid_number = 0;
  bind_uid(call, &uid_number);
  ASSIGN(const auto operands, call.parse());
  ASSIGN(const uint32_t uid, as_uid(uid_number));
  return log_out(operands[0], uid);
}

Status run_logins(Invocation& call) {
  call.takes_json();
  ASSIGN(const auto operands, call.parse());
  ASSIGN(const std::vector<Login> logins, list_logins(operands[0]));
  Json listed = Json::array();
  std::vector<Row> rows = {{"UID", "USER"}};
  for (const auto& [uid, user] : logins) {
    listed.push_back({{"uid", uid}, {"user", printable(user)}});
    rows.push_back({std::to_string(uid), user});
  }
  print(call.json() ? dump({{"logins", listed}}) : table(rows));
  return {};
}

constexpr auto kLoginCommands = std::to_array<Command>({
    {"login", "DIR", "Have a shared mount serve your uid as a user", run_login},
    {"logout", "DIR", "Commit, and end your login", run_logout},
    {"logins", "DIR", "List who is logged in to a shared mount", run_logins},
});

}  // namespace

std::span<const Command> login_commands() { return kLoginCommands; }

}  // namespace safius::tools
