#pragma once

#include <functional>
#include <memory>
#include <string>

#include "lhashd/config.h"
#include "lhashd/level_journal.h"

namespace safius::lhashd {

// Opens the journal of `config.state_dir`, as open_level_journal() does. kNotFound without a state,
// kUnsupported for another format and kInvalid for the state of another site or key.
Result<std::unique_ptr<LocalJournal>> open_state(Disk& disk, const Config& config,
                                                 std::function<void()> on_failure);

std::string without_final_slash(std::string directory);
// For a state that is being replaced.
std::string free_name_beside(Disk& disk, const std::string& state_dir);

}  // namespace safius::lhashd
