#pragma once

#include "tools/cli/command.h"

namespace safius::tools {

// attach and detach, and the commands that the systemd units run.
std::span<const Command> device_commands();

}  // namespace safius::tools
