#include "tools/cli/group_commands.h"

#include <array>

#include "common/text.h"
#include "common/wire/group.pb.h"
#include "nbd_volmgr/people/lhash_line.h"
#include "tools/cli/report_format.h"

namespace safius::tools {
namespace {

std::string group_json(const group::LeaderReply& reply) {
  Json followers = Json::array();
  for (const auto& member : reply.followers()) {
    followers.push_back({{"address", printable(member.address())},
                         {"entries_behind", member.entries_behind()},
                         {"seconds_silent", member.seconds_silent()}});
  }
  return dump({{"leader", text_or_null(reply.address())},
               {"term", reply.term()},
               {"followers", followers},
               {"log_bytes", reply.log_bytes()}});
}

std::string group_text(const group::LeaderReply& reply) {
  if (reply.term() == 0) return "lhashd runs alone.\n";
  std::vector<Row> rows{{"MEMBER", "ROLE", "ENTRIES BEHIND", "LAST HEARD"},
                        {printable(reply.address()), "leader", "0", "now"}};
  for (const auto& member : reply.followers()) {
    rows.push_back({printable(member.address()), "follower",
                    std::to_string(member.entries_behind()),
                    fmt::format("{} s ago", member.seconds_silent())});
  }
  return fmt::format("{}etcd keeps {} of the log for the followers.\n", table(rows),
                     format_size(reply.log_bytes()));
}

Status run_group(Invocation& call) {
  call.takes_profile();
  call.takes_json();
  TRY(call.parse());
  ASSIGN(const Profile profile, call.profile());
  ASSIGN(const auto line, connect_to_lhashd(system_env(), profile.credentials, profile.lhashd));
  group::LeaderReply reply;
  const Status asked = line->call(group::LEADER, group::Empty(), reply);
  if (!asked && asked.error().code != Errc::kUnsupported) return fail(asked.error(), "lhashd");
  print(call.json() ? group_json(reply) : group_text(reply));
  return {};
}

constexpr std::array<Command, 1> kGroupCommands = {{
    {"group", "", "Show which lhashd leads, and how far the others have followed", run_group},
}};

}  // namespace

std::span<const Command> group_commands() { return kGroupCommands; }

}  // namespace safius::tools
