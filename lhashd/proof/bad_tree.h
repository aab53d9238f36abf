#pragma once

#include <string>
#include <vector>

#include "lhashd/proof/hearing.h"

// The proof that a writer made a dangling or malformed tree; see docs/fsck.md.
namespace safius {

// The way from an inode's idata down to what is wrong.
struct Trail {
  enum class End : uint8_t {
    kDangling = 1,   // the last slot's pointer, or with no blocks the idata itself
    kMalformed = 2,  // the last block
  };

  End end = End::kDangling;
  SymmetricKey box_key;             // of the inode block; zeros if there are no blocks
  std::vector<std::string> blocks;  // the ciphertexts of the inode block and the nodes under it
  std::string slots;                // the one taken in each block, but for a malformed one

  std::string encode() const;
  // Checks the layout alone. A trail has one encoding.
  static Result<Trail> decode(std::string_view bytes);
  // The block that it ends at. kInvalid if it does not lead there, or that block is well formed
  // and is said not to be.
  Result<BlockRef> follow(const SiteId& site, InodeNumber inode, const Idata& idata) const;
};

// lhashd's word that an inode was at `idata` from before until after the chain stood at `position`,
// and that no recovery or accepted loss can have changed it or its references.
struct InodeStanding {
  InodeNumber inode{};
  Idata idata;
  Position position;
  Digest trail;  // the SHA-256 of the one that it was drawn up for
  // Exactly one of these has any.
  std::vector<Digest> commits;          // that it applied, by rising incarnation of the inode
  std::vector<FilegroupId> filegroups;  // all that the inode has been in; rising

  std::string encode(const SiteId& site) const;
  static Result<InodeStanding> verify(const SiteId& site, const PublicKey& lhashd,
                                      const Signed& statement);
};

// The exhibits are the standing, the trail, and the commits or the Writers that the standing lists.
// Only a dangling pointer has a history.
Result<Verdict> bad_tree(Hearing& hearing);

}  // namespace safius
