#pragma once

#include <set>
#include <string>
#include <vector>

#include "tests/peer/peer.h"

namespace safius::peer {

// Whoever runs storaged, siding with a fileserver: it has storaged's key and its packs, and obeys
// no rule. The real storaged goes on serving everyone else.
class Accomplice {
 public:
  // `client` reaches the real storaged, and must outlive the result.
  static Result<Accomplice> open(const Profile& client, const std::string& key_file,
                                 const std::string& pack_directory);

  // Grants anything, as the next link of the real chain.
  Result<Receipt> grant(Signed request) const;
  // Tries each key on every block in the packs, freed ones too, and then each key that this
  // uncovers. Returns the LABEL of every "<<LABEL>>" that it could read.
  Result<std::set<std::string>> search(const std::set<SymmetricKey>& keys) const;
  // Overwrites the inode's blocks of at least `least_bytes`, with chunk digests to match. Returns
  // how many.
  Result<size_t> destroy(InodeNumber inode, size_t least_bytes) const;

 private:
  struct Block;

  Accomplice(const Profile& client, Identity identity, std::string pack_directory)
      : client_(&client), identity_(std::move(identity)), packs_(std::move(pack_directory)) {}

  const SiteId& site() const { return client_->credentials.site; }
  Result<std::vector<Block>> read_blocks() const;

  const Profile* client_;
  Identity identity_;
  std::string packs_;
};

}  // namespace safius::peer
