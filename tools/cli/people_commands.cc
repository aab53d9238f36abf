#include "tools/cli/people_commands.h"

#include <array>

#include "common/os/secrecy.h"
#include "common/text.h"
#include "fs/sharing.h"
#include "nbd_volmgr/people/delegate.h"
#include "tools/cli/people_reports.h"
#include "tools/cli/progress.h"
#include "tools/people/dates.h"
#include "tools/people/invite.h"
#include "tools/site/maintenance.h"

namespace safius::tools {
namespace {

constexpr size_t kMaxInviteBytes = kMiB;

// The operands of a command whose first, if it has one, is the name of `what`.
Result<std::vector<std::string>> parse_named(Invocation& call, std::string_view what) {
  call.takes_profile();
  ASSIGN(std::vector<std::string> operands, call.parse());
  if (!operands.empty()) TRY(check_name(what, operands[0]));
  return operands;
}

Status with_roster(const Invocation& call, const std::function<Status(const Roster&)>& work) {
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const Roster roster, Roster::open(system_env(), profile));
  return work(roster);
}

const char* noun_for(PartyKind kind) { return kind == PartyKind::kHost ? "fileserver" : "user"; }

template <PartyKind kKind>
Status run_invite(Invocation& call) {
  Duration lifetime = std::chrono::hours(7 * 24);
  call.options().duration("expires", &lifetime, "how long the invite lasts (default: 7d)");
  ASSIGN(const auto operands, parse_named(call, noun_for(kKind)));
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const std::string invite,
         make_invite(system_env(), profile, kKind, operands[0], lifetime));
  print(invite);
  return {};
}

template <PartyKind kKind>
Status run_party_list(Invocation& call) {
  call.takes_json();
  TRY(parse_named(call, ""));
  return with_roster(call, [&](const Roster& roster) -> Status {
    ASSIGN(const std::vector<Party> parties, roster.parties(kKind));
    print((kKind == PartyKind::kHost ? render_hosts : render_users)(parties, call.json()));
    return {};
  });
}

template <PartyKind kKind>
Status run_party_remove(Invocation& call) {
  bool force = false;
  if (kKind == PartyKind::kUser) {
    call.options().flag("force", &force, "even if nobody else can read some of its shares");
  }
  ASSIGN(const auto operands, parse_named(call, noun_for(kKind)));
  return with_roster(
      call, [&](const Roster& roster) { return roster.remove(kKind, operands[0], force); });
}

Status run_join(Invocation& call) {
  bool ask = false;
  call.options().flag("ask-passphrase", &ask, "keep the new key under a passphrase typed now");
  call.takes_profile();
  call.takes_json();
  ASSIGN(const auto operands, call.parse());
  JoinRequest request{.passphrase_file = call.passphrase_file()};
  ASSIGN(request.directory, call.profile_directory());
  request.new_passphrase = [&]() -> Result<std::string> {
    if (!request.passphrase_file.empty()) return read_passphrase_file(request.passphrase_file);
    return ask ? ask_new_passphrase() : std::string();
  };
  ASSIGN(const std::string invite, read_to_end(operands[0], kMaxInviteBytes));
  ASSIGN(const Party party, join_site(system_env(), invite, request));
  print(render_joined(party, request.directory, call.json()));
  return {};
}

Status print_share(const Invocation& call, const Roster& roster, const std::string& name) {
  ASSIGN(const Share share, roster.share(name));
  print(render(std::vector{share}, call.json()));
  return {};
}

Status run_share_create(Invocation& call) {
  call.takes_json();
  ASSIGN(const auto operands, parse_named(call, "share"));
  if (!call.names_profile()) {
    ASSIGN(const std::string directory, profile_of_mount(operands[1]));
    call.set_profile(directory);
  }
  ASSIGN(const Profile profile, call.profile());
  TRY(with_fileserver(profile, "safius share create", [&](VolumeManager& manager) -> Status {
    ProgressLine progress(operands[0]);
    const auto show = [&](uint64_t moved) { progress.show_count(moved, "inodes"); };
    return create_share(manager, operands[0], operands[1], show).map([](const Filegroup&) {});
  }));
  ASSIGN(const Roster roster, Roster::open(system_env(), profile));
  return print_share(call, roster, operands[0]);
}

Status change_member(const Invocation& call, const std::vector<std::string>& operands,
                     Access access) {
  TRY(check_name("user", operands[1]));
  return with_roster(call, [&](const Roster& roster) -> Status {
    ASSIGN(const Filegroup filegroup, roster.filegroup(operands[0]));
    return roster.keys().set_member(filegroup.id, operands[1], access);
  });
}

Status run_share_add(Invocation& call) {
  bool reads = false;
  bool writes = false;
  call.options().flag("read", &reads, "the user may read");
  call.options().flag("write", &writes, "the user may read and write");
  ASSIGN(const auto operands, parse_named(call, "share"));
  if (reads == writes) return fail(Errc::kInvalid, "give either --read or --write");
  return change_member(call, operands, writes ? Access::kWrite : Access::kRead);
}

Status run_share_remove(Invocation& call) {
  ASSIGN(const auto operands, parse_named(call, "share"));
  return change_member(call, operands, Access::kNone);
}

Status run_share_rotate(Invocation& call) {
  ASSIGN(const auto operands, parse_named(call, "share"));
  return with_roster(call, [&](const Roster& roster) -> Status {
    ASSIGN(const Filegroup filegroup, roster.filegroup(operands[0]));
    return roster.keys().rotate(filegroup.id);
  });
}

Status run_share_compress(Invocation& call) {
  ASSIGN(const auto operands, parse_named(call, "share"));
  ASSIGN(const Codec codec, parse_codec(operands[1]));
  return with_roster(call,
                     [&](const Roster& roster) { return roster.set_codec(operands[0], codec); });
}

Status run_share_list(Invocation& call) {
  call.takes_json();
  ASSIGN(const auto operands, parse_named(call, "share"));
  return with_roster(call, [&](const Roster& roster) -> Status {
    if (!operands.empty()) return print_share(call, roster, operands[0]);
    ASSIGN(const std::vector<Share> shares, roster.shares());
    print(render(shares, call.json()));
    return {};
  });
}

Status run_trust(Invocation& call) {
  std::string until;
  Duration length{};
  std::string fingerprint;
  call.options().text("until", &until, "trust it until this date, such as 2030-01-31");
  call.options().duration("for", &length, "or for this long, such as 30d");
  call.options().text("fingerprint", &fingerprint, "refuse unless its key has this fingerprint");
  ASSIGN(const auto operands, parse_named(call, "fileserver"));
  ASSIGN(const uint64_t end, end_of_period(until, length));
  ASSIGN(const Profile profile, call.profile());
  if (!fingerprint.empty()) {
    ASSIGN(const Roster roster, Roster::open(system_env(), profile));
    ASSIGN(const Party host, roster.party(PartyKind::kHost, operands[0]));
    if (host.fingerprint.empty() || from_hex(host.fingerprint) != from_hex(trim(fingerprint))) {
      return fail(Errc::kDenied, "fileserver {} has the fingerprint {}, not {}; do not trust it",
                  quote(host.name), quote(host.fingerprint), quote(fingerprint));
    }
  }
  ASSIGN(const LoginToken token, trust_host(system_env(), profile, operands[0], end));
  print(token.str() + "\n");
  return {};
}

Status run_revoke(Invocation& call) {
  ASSIGN(const auto operands, parse_named(call, "fileserver"));
  return with_roster(call, [&](const Roster& roster) { return roster.revoke(operands[0]); });
}

Status run_incidents(Invocation& call) {
  call.takes_json();
  TRY(parse_named(call, ""));
  return with_roster(call, [&](const Roster& roster) -> Status {
    ASSIGN(const std::vector<Incident> incidents, roster.incidents());
    print(render(incidents, call.json()));
    return {};
  });
}

constexpr auto kSharingCommands = std::to_array<Command>({
    {"join", "INVITE", "Make a profile with new keys, and enrol them", run_join},
    {"share create", "NAME PATH", "Make a directory or file a share that you own",
     run_share_create},
    {"share add", "NAME USER", "Let a user read or write a share or volume", run_share_add},
    {"share remove", "NAME USER", "Remove a member, and change the key", run_share_remove},
    {"share rotate", "NAME", "Change a share's or a volume's key", run_share_rotate},
    {"share compress", "NAME CODEC", "Compress new data of a share or volume: zstd or none",
     run_share_compress},
    {"share list", "[NAME]", "List your shares and volumes, or the members of one", run_share_list},
    {"fileserver invite", "NAME", "Print an invite for a host", run_invite<PartyKind::kHost>},
    {"fileserver enrol", "INVITE", "Make this host's profile and enrol its keys", run_join},
    {"fileserver list", "", "List the enrolled hosts", run_party_list<PartyKind::kHost>},
    {"fileserver trust", "NAME", "Let a host act for you, and print a login token", run_trust},
    {"fileserver revoke", "NAME", "Stop trusting a host, and change your shares' keys", run_revoke},
    {"fileserver remove", "NAME", "Remove a host, and every user's trust in it",
     run_party_remove<PartyKind::kHost>},
});

constexpr auto kUserCommands = std::to_array<Command>({
    {"user add", "NAME", "Print an invite for a new user", run_invite<PartyKind::kUser>},
    {"user list", "", "List the users", run_party_list<PartyKind::kUser>},
    {"user remove", "NAME", "Remove a user, and change its shares' keys",
     run_party_remove<PartyKind::kUser>},
    {"incidents", "", "List what lhashd has refused or cut off", run_incidents},
});

}  // namespace

std::span<const Command> sharing_commands() { return kSharingCommands; }
std::span<const Command> user_commands() { return kUserCommands; }

}  // namespace safius::tools
