#pragma once

#include <functional>
#include <span>

#include "nbd_volmgr/people/lhash_line.h"
#include "tools/cli/command.h"

namespace safius::tools {

// The commands of `safius-admin` that hold the parties to account.
std::span<const Command> ledger_commands();

// Steps that other commands share with these. A report command takes a profile and --json.
Result<std::vector<std::string>> parse_report_command(Invocation& call);
Status with_lhashd(const Invocation& call,
                   const std::function<Status(LhashLine&, const Profile&)>& work);
Result<Address> parse_block_address(const std::string& text);

}  // namespace safius::tools
