#pragma once

#include <span>

#include "tools/cli/command.h"

namespace safius::tools {

// The commands of `safius-admin`.
std::span<const Command> admin_commands();

}  // namespace safius::tools
