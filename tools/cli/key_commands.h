#pragma once

#include <span>
#include <string>

#include "tools/cli/command.h"

namespace safius::tools {

// `safius key ...`
std::span<const Command> key_commands();

// `safius-admin init ...`
std::span<const Command> init_commands();

// The passphrase for a key that is being made: from `file`, or typed if `ask`, or else empty.
Result<std::string> choose_passphrase(const std::string& file, bool ask);

}  // namespace safius::tools
