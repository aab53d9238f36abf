#pragma once

#include <string_view>

#include "common/statements/grant.h"
#include "common/statements/seal.h"

namespace safius {

// The latest grant that storaged is known to have signed.
struct KnownGrant {
  uint64_t sequence = 0;  // 0 for none
  Digest digest;

  // From a signed grant, or from no bytes at all.
  static Result<KnownGrant> parse(const SiteId& site, const PublicKey& storaged,
                                  std::string_view grant);
};

// kRolledBack, saying which grants are missing, unless storaged's chain still has `known`. `head`
// is the end of that chain, and `cited` its link with the sequence number of `known`. Without that
// link, only a countersigned seal at or past it will do; `sealed` is where the latest one stands.
Status check_not_rolled_back(const KnownGrant& known, const KnownGrant& head,
                             const KnownGrant& cited, const Position& sealed);

}  // namespace safius
