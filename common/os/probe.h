#pragma once

#include <cstdint>
#include <string>

#include "common/os/disk.h"

namespace safius {

// Tries whether a disk has `bytes` free and takes writes and syncs, on a file at `path` that it
// removes again.
Status probe_disk(Disk& disk, const std::string& path, uint64_t bytes);

}  // namespace safius
