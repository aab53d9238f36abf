#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/statements/dispute.h"
#include "tools/ledger/findings.h"

// Has lhashd judge a block, a charge or the chain.
namespace safius::tools {

struct Ruling {
  // With the numbers of court.proto.
  enum class Outcome : uint8_t { kFault = 0, kIntact = 1, kNotOwed = 2, kWrittenOff = 3 };

  Outcome outcome = Outcome::kFault;
  std::vector<Finding> findings;     // one with kFault
  Position position;                 // zeros if storaged's chain could not be followed
  std::vector<std::string> charged;  // as far as the caller may see
};

// Asking is never held against the caller. Without a block it is about the chain alone.
Result<Ruling> ask_about(LhashLine& lhashd, const std::optional<Address>& block);

struct ClaimRuling {
  Ruling ruling;
  std::optional<bool> is_true;  // empty if a finding about the chain kept it from being judged
};
// Asks, and then signs a claim at the position of the answer. A false one is a verdict against the
// profile's user.
Result<ClaimRuling> make_claim(LhashLine& lhashd, const Credentials& self, ClaimKind kind,
                               const Address& block);

struct OwnUser {
  UserId id{};
  std::string name;
};
Result<OwnUser> fetch_own_user(LhashLine& lhashd);

}  // namespace safius::tools
