#pragma once

#include <string_view>

#include "common/statements/grant.h"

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
// is the end of that chain, and `cited` its link with the sequence number of `known`.
Status check_not_rolled_back(const KnownGrant& known, const KnownGrant& head,
                             const KnownGrant& cited);

}  // namespace safius
