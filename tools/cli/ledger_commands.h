#pragma once

#include <span>

#include "tools/cli/command.h"

namespace safius::tools {

// The commands of `safius-admin` that hold the parties to account.
std::span<const Command> ledger_commands();

}  // namespace safius::tools
