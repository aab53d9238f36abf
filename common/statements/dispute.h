#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "common/statements/seal.h"

// What the parties sign in a dispute.
namespace safius {

// storaged's answer to a challenge, true with its chain at `head`. It signs one only after checking
// its own signature on the cited grant, since anybody can predict the digest of a grant to come.
struct Testimony {
  Digest cited;  // of the grant that it was shown; zeros for none
  Position head;
  // At most one of these two is asked about; the other is zeros.
  Address block;
  uint64_t link = 0;  // above storaged's latest seal, and not above the head
  // The address of the bytes that it has for the block, or the SHA-256 of the link's subject with
  // its signature. Zeros if it has lost them or never had them.
  Digest found;

  std::string encode(const SiteId& site) const;
  static Result<Testimony> verify(const SiteId& site, const PublicKey& storaged,
                                  const Signed& statement);
};

enum class ClaimKind : uint8_t {
  kOwed = 1,       // the ledger has the block
  kNotStored = 2,  // no store of the block by the user is in the ledger
};

// A user's signed statement about one block at one place in the chain.
struct Claim {
  UserId user{};
  PublicKey signer;
  ClaimKind kind = ClaimKind::kOwed;
  Address block;
  Position position;

  std::string encode(const SiteId& site) const;
  // Checks the layout, and that `signer` signed it.
  static Result<Claim> verify(const SiteId& site, const Signed& statement);
};

inline constexpr size_t kMaxWritersListed = 1 << 20;

// lhashd's list of all who could ever write to a filegroup. It names the statement that it was
// drawn up for, so it is no older than that.
struct Writers {
  Digest about;
  FilegroupId filegroup{};
  std::vector<UserId> users;  // rising

  std::string encode(const SiteId& site) const;
  static Result<Writers> verify(const SiteId& site, const PublicKey& lhashd,
                                const Signed& statement);
};

}  // namespace safius
