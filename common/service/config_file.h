#pragma once

#include <string>

#include "common/options.h"

namespace safius {

// Sets what the command line did not from the file at `path`. A line `include = FILE` there reads
// FILE first, so that `path` overrides it and adds to its endpoints. Call once for an Options.
Status read_config_file(Options& options, const std::string& path);

}  // namespace safius
