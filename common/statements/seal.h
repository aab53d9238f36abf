#pragma once

#include <cstdint>
#include <string>

#include "common/statements/statement.h"

namespace safius {

struct ServerKeys {
  SiteId site;
  PublicKey storaged;
  PublicKey lhashd;
};

// A place in the chain: just after this grant. All zeros is the start.
struct Position {
  uint64_t sequence = 0;
  Digest grant;

  friend bool operator==(const Position&, const Position&) = default;
};

// Of the ledger's two Merkle trees. All zeros is the empty ledger.
struct LedgerRoots {
  Digest blocks;
  Digest facts;

  friend bool operator==(const LedgerRoots&, const LedgerRoots&) = default;
};

// What the ledger holds at one place in the chain. Signed by storaged alone, it is a proposal.
struct Seal {
  Position position;
  LedgerRoots roots;

  std::string encode(const SiteId& site) const;
  static Result<Seal> verify(const SiteId& site, const PublicKey& signer, const Signed& statement);

  // A countersigned seal is storaged's proposal followed by lhashd's signature on the same body. It
  // stands in for every link up to its position.
  static std::string countersign(const Signed& proposal, const Identity& lhashd);
  // No bytes at all are the empty ledger at the start of the chain.
  static Result<Seal> verify_countersigned(const ServerKeys& keys, std::string_view bytes);

  friend bool operator==(const Seal&, const Seal&) = default;
};

// lhashd's signed order to give up a broken chain, and to go on from a ledger that it hands over.
// Its grant has `sequence`, which is far enough ahead that no number is used twice.
struct Restart {
  uint64_t sequence = 0;
  LedgerRoots roots;

  std::string encode(const SiteId& site) const;
  static Result<Restart> verify(const SiteId& site, const PublicKey& lhashd,
                                const Signed& statement);
};

}  // namespace safius
