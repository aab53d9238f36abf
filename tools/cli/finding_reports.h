#pragma once

#include <span>
#include <string>

#include "tools/cli/report_format.h"
#include "tools/ledger/findings.h"

// Findings, as a part of any report.
namespace safius::tools {

std::string comma_list(std::span<const std::string> names);

// An array.
Json findings_json(std::span<const Finding> findings);
// A paragraph for each of the first `most`, after an empty line, and then the next steps for those
// that are open. Empty if there are none.
std::string findings_text(std::span<const Finding> findings, size_t most = 10);

}  // namespace safius::tools
