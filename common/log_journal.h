#pragma once

namespace safius::log {

// Whether standard error leads to journald, in which case lines carry a priority and no time.
bool stderr_is_journal();

}  // namespace safius::log
