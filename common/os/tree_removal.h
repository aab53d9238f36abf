#pragma once

#include <string>

#include "common/os/disk.h"

namespace safius {

// Removes a directory with all that is in it, durably. It need not exist.
Status remove_tree(Disk& disk, const std::string& directory);

}  // namespace safius
