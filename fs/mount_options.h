#pragma once

#include <string_view>

#include "nbd_volmgr/profile.h"

namespace safius::fs {

struct MountFlags {
  bool read_only = false;
  bool suid = false;
  bool dev = false;
  bool exec = true;
  bool allow_other = false;
};

// Parses MountRequest::options. Those of the form key=value go into `settings`. A later option
// overrides an earlier one.
Result<MountFlags> parse_mount_options(std::string_view options, Settings& settings);

}  // namespace safius::fs
