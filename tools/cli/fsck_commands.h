#pragma once

#include <span>

#include "tools/cli/command.h"

namespace safius::tools {

// The commands of `safius-admin` that look into trees and the ledger.
std::span<const Command> fsck_commands();

}  // namespace safius::tools
