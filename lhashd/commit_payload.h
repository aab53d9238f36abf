#pragma once

#include <vector>

#include "common/statements/commit.h"
#include "common/statements/request.h"
#include "lhashd/evidence.h"

// The checks of COMMIT and DEPOSIT that need no state. Thread-safe.
namespace safius::lhashd {

// Whose statements a payload must hold.
struct Parties {
  SiteId site;
  PublicKey storaged;
  PublicKey signer;
  UserId user{};
  Nonce nonce;
  bool is_recovery = false;  // then requests may be by an earlier key of the user
};

struct CommitPayload {
  Signed statement;
  Commit commit;
  std::vector<VerifiedReceipt> receipts;
};

// Verifies every signature, that the receipts are the listed ones and the mount's own, and that
// they store each new inode block.
Result<CommitPayload> verify_commit(const Parties& parties, ByteView payload);
Result<std::vector<VerifiedReceipt>> verify_deposit(const Parties& parties, ByteView payload);

// False if the inode is deleted or stays at its block.
bool brings_new_block(const InodeChange& change);

}  // namespace safius::lhashd
