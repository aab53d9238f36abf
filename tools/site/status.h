#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "nbd_volmgr/profile.h"
#include "tools/ledger/findings.h"

namespace safius::tools {

inline constexpr Duration kAnswerTimeout = std::chrono::seconds(10);

// With an error, the figures of the structures below mean nothing.
struct ServerStatus {
  std::string endpoint;
  std::optional<Error> error;
  std::string fault;  // why it cannot write, if it answers and cannot
};

struct StoragedStatus : ServerStatus {
  uint64_t sequence = 0;
  uint64_t blocks = 0;
  uint64_t block_bytes = 0;
  uint64_t references = 0;
  uint64_t packs = 0;
  uint64_t pack_bytes = 0;
  uint64_t capacity_bytes = 0;
  uint64_t available_bytes = 0;
  uint64_t held_blocks = 0;
  uint64_t held_bytes = 0;
  uint64_t checkpoint_bytes = 0;
  uint64_t evidence_bytes = 0;
};

struct FileserverStatus {
  uint32_t id = 0;
  std::string user;
  std::string label;
  std::string state;  // "connected", "disconnected" or "lapsed"
  uint64_t locks = 0;
  uint64_t last_txid = 0;
  std::string fault;  // why it cannot write its local log
};

struct LhashdStatus : ServerStatus {
  std::string user;
  uint64_t inodes = 0;
  uint64_t orphans = 0;
  uint64_t grants = 0;
  uint64_t lock_calls = 0;
  uint64_t commits = 0;
  uint64_t signatures = 0;
  uint64_t evidence_bytes = 0;
  uint64_t sealed_sequence = 0;
  // Seconds since 1970, or 0 for never.
  uint64_t last_prune = 0;
  uint64_t last_audit = 0;
  uint64_t last_checkpoint = 0;
  uint64_t open_findings = 0;  // also those that the caller may not see
  uint64_t open_verdicts = 0;
  std::vector<FileserverStatus> fileservers;
};

struct SiteStatus {
  SiteId site;
  StoragedStatus storaged;
  LhashdStatus lhashd;
  // kUnavailable for each server with an error, kRolledBack, or kCorrupt for a false grant or a
  // finding.
  std::vector<Error> problems;
  std::vector<Finding> findings;  // the open ones; only from examine_site()

  // All the problems as one error, with the code of the gravest.
  Status verdict() const;
};

// Asks both servers, waiting up to `timeout` for each, and checks storaged's chain against the
// latest grant that lhashd holds. Changes nothing.
SiteStatus query_status(const Env& env, const Profile& profile, Duration timeout);
// The same with the open findings, and with a problem for each party that is stuck on its disk.
// First it has lhashd judge a rollback that it sees, and judge again what may have passed: findings
// about the chain, and unanswered challenges.
SiteStatus examine_site(const Env& env, const Profile& profile, Duration timeout);
LhashdStatus query_lhashd(const Env& env, const Profile& profile, Duration timeout);

}  // namespace safius::tools
