#pragma once

#include <span>

#include "tools/cli/command.h"

namespace safius::tools {

// `recover` and `accept-loss`.
std::span<const Command> recovery_commands();

}  // namespace safius::tools
