#pragma once

#include <span>
#include <string>

#include "tools/cli/command.h"

namespace safius::tools {

// The commands of `safius`.
std::span<const Command> site_commands();

// `safius` under the name mount.safius, with the arguments and exit statuses of mount(8).
int run_mount_helper(std::span<const std::string> arguments);

}  // namespace safius::tools
