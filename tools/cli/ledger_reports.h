#pragma once

#include <optional>
#include <string>
#include <vector>

#include "tools/ledger/accounts.h"
#include "tools/ledger/audit.h"
#include "tools/ledger/disputes.h"
#include "tools/ledger/verification.h"

// What the commands of ledger_commands.h print: for people, or with `json` for scripts.
namespace safius::tools {

struct DisputeReport {
  std::optional<Address> block;  // none for the chain
  std::string payer;             // the caller's name, if it asked about a charge
  Ruling ruling;
  std::optional<bool> is_claim_true;
};

std::string render(const PruneReport& report, bool json);
std::string render(const AuditReport& report, bool json);
std::string render(const std::vector<Finding>& findings, bool json);
std::string render(const DisputeReport& report, bool json);
std::string render(const PublicKeys& keys, bool json);
std::string render(const Result<Verdict>& verdict, bool json);
std::string render(const UsageReport& report, bool json);
std::string render_quota(const std::string& user, std::optional<uint64_t> bytes, bool json);

}  // namespace safius::tools
