#pragma once

#include <string>

#include "common/log.h"
#include "common/options.h"

namespace safius {

// Sets what the command line did not from the file at `path`. A line `include = FILE` there reads
// FILE first, so that `path` overrides it and adds to its endpoints. Call once for an Options.
Status read_config_file(Options& options, const std::string& path);

// For Options::custom(). A value that is out of range is then refused with its file and line.
template <typename T, typename Parse, typename Check>
auto checked_setting(T* variable, Parse parse, Check check) {
  return [=](std::string_view text) -> Status {
    ASSIGN(*variable, parse(text));
    return check(*variable);
  };
}

// For Options::custom().
inline Status apply_log_level(std::string_view name) {
  return log::parse_level(name).map(log::set_level);
}

}  // namespace safius
