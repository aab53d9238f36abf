#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "common/crypto/identity.h"
#include "common/os/network.h"

namespace safius::lhashd {

inline constexpr Duration kDefaultLease = std::chrono::seconds(15);
inline constexpr Duration kDefaultPruneInterval = std::chrono::minutes(10);
inline constexpr Duration kDefaultCheckpointInterval = std::chrono::minutes(1);
inline constexpr int kDefaultRecallLeases = 4;

inline Status check_lease(Duration lease) {
  if (lease >= std::chrono::milliseconds(100) && lease <= std::chrono::hours(24)) return {};
  return fail(Errc::kInvalid, "lease must be from 100ms to 24h");
}

inline Status check_recall_timeout(Duration timeout) {
  if (timeout >= std::chrono::milliseconds(100) && timeout <= std::chrono::hours(96)) return {};
  return fail(Errc::kInvalid, "recall-timeout must be from 100ms to 96h");
}

struct Config {
  SiteId site;
  Identity identity;
  std::string state_dir;
  std::vector<Endpoint> listen;
  std::vector<Endpoint> storaged;  // tried in order
  PublicKey storaged_key;
  Duration lease = kDefaultLease;
  Duration recall_timeout{};  // zero for kDefaultRecallLeases leases
  // Zero turns each of these off.
  Duration prune_interval{};
  Duration checkpoint_interval{};
  Duration audit_interval{};
  uint64_t audit_sample = 0;  // chunks in a scheduled audit; zero for every block
};

}  // namespace safius::lhashd
