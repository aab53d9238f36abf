#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/ledger/facts.h"
#include "common/statements/seal.h"
#include "nbd_volmgr/people/lhash_line.h"

// Seals the ledger, and reads and limits what it charges. Every seal is checked against the keys
// that the profile pins.
namespace safius::tools {

ServerKeys pinned_keys(const Profile& profile);

struct PruneReport {
  uint64_t signatures_before = 0;
  uint64_t signatures_after = 0;
  uint64_t bytes_before = 0;
  uint64_t bytes_after = 0;
  Seal seal;
};
// It waits as long as pruning takes.
Result<PruneReport> prune_site(const Env& env, const Profile& profile);

struct UsageReport {
  struct User {
    std::string name;
    bool is_removed = false;
    Amount charged;
    std::optional<uint64_t> quota_bytes;
  };

  Seal seal;
  std::optional<Error> prune_error;  // why the seal is not a new one
  std::vector<User> users;
  // Only the administrator is told these.
  std::optional<Amount> held;
  std::optional<Amount> checkpoints;
  std::optional<Amount> written_off;
};
Result<UsageReport> fetch_usage(const Env& env, const Profile& profile);

// Returns once storaged enforces it.
Status set_quota(LhashLine& lhashd, const std::string& user, std::optional<uint64_t> bytes);

}  // namespace safius::tools
