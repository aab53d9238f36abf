#pragma once

#include <string>
#include <string_view>

#include "common/result.h"

namespace safius::tools {

// The absolute path of `name` on PATH or in the system's directories. If there is none, the error
// says to install `package`.
Result<std::string> find_program(std::string_view name, std::string_view package);

// How nbdkit reaches the plugin that was built or installed with this program.
std::string find_plugin();

}  // namespace safius::tools
