#pragma once

#include <functional>
#include <memory>
#include <string>

#include "common/os/disk.h"
#include "lhashd/journal.h"

namespace safius::lhashd {

// A Journal in a LevelDB directory. `on_failure` runs once, on the thread of the first write that
// fails. kNotFound if the directory holds none and `create` is false.
Result<std::unique_ptr<Journal>> open_level_journal(Disk& disk, const std::string& directory,
                                                    bool create, std::function<void()> on_failure);

// Tries to write and sync as many bytes as opening the journal again would.
Status check_room_to_reopen(Disk& disk, const std::string& directory);

}  // namespace safius::lhashd
