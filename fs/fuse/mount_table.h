#pragma once

#include <sys/types.h>

#include <optional>
#include <string>

#include "common/result.h"

namespace safius::fs {

struct MountPoint {
  std::string path;    // with no symbolic links
  std::string device;  // "0:52"
  bool is_read_only = false;
  uid_t owner = 0;  // who mounted it
};

// The SAFIUS mount that is uppermost at `directory`, if there is one. Sends that mount no request.
Result<std::optional<MountPoint>> find_mount(std::string directory);
// The source, which is its profile's directory, of the SAFIUS mount with that device number.
Result<std::optional<std::string>> source_of_mount(dev_t device);

}  // namespace safius::fs
