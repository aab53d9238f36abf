#pragma once

#include <span>

#include "tools/cli/command.h"

namespace safius::tools {

std::span<const Command> group_commands();

}  // namespace safius::tools
