#include "nbd_volmgr/rollback.h"

namespace safius {

Result<KnownGrant> KnownGrant::parse(const SiteId& site, const PublicKey& storaged,
                                     std::string_view grant) {
  if (grant.empty()) return KnownGrant{};
  ASSIGN(const Signed statement, Signed::parse(grant));
  ASSIGN(const Grant verified, Grant::verify(site, storaged, statement));
  return KnownGrant{verified.sequence, statement.digest()};
}

Status check_not_rolled_back(const KnownGrant& known, const KnownGrant& head,
                             const KnownGrant& cited, const Position& sealed) {
  if (head.sequence < known.sequence) {
    return fail(Errc::kRolledBack,
                "storaged has been rolled back: grants {} to {}, which it signed, are missing from "
                "its store; put the current store back",
                head.sequence + 1, known.sequence);
  }
  const bool is_pruned = cited.sequence == 0 && (sealed.sequence > known.sequence ||
                                                 sealed == Position{known.sequence, known.digest});
  if (known.sequence != 0 && cited.digest != known.digest && !is_pruned) {
    return fail(Errc::kRolledBack,
                "storaged has been rolled back: its store no longer has grant {} as it signed it; "
                "put the current store back",
                known.sequence);
  }
  return {};
}

}  // namespace safius
