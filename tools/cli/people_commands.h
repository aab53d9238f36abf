#pragma once

#include <span>

#include "tools/cli/command.h"

namespace safius::tools {

std::span<const Command> sharing_commands();  // of safius
std::span<const Command> user_commands();     // of safius-admin

}  // namespace safius::tools
