#pragma once

#include <functional>
#include <string>
#include <vector>

#include "lhashd/audit/auditor.h"
#include "tools/ledger/findings.h"

namespace safius::tools {

struct AuditReport : lhashd::AuditTally {
  bool is_sample = false;
  std::vector<Finding> findings;  // all that are open afterwards

  // The chance that a sample of this size meets any of so many lost chunks.
  double detection_probability(uint64_t lost_chunks) const;
  // kCorrupt or kRolledBack for damage, and another error if the audit was not whole.
  Status outcome() const;
};

struct AuditRequest {
  uint64_t sample_chunks = 0;  // 0 for every block
  std::string proof_directory;
  // Runs on another thread, one call at a time.
  std::function<void(uint64_t checked_bytes, uint64_t planned_bytes)> on_progress;
};

// Has lhashd audit the store, and waits as long as that takes.
Result<AuditReport> audit_site(const Env& env, const Profile& profile, const AuditRequest& request);

}  // namespace safius::tools
