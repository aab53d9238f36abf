#pragma once

#include <map>
#include <string>
#include <vector>

#include "lhashd/proof/verifier.h"
#include "tests/support/plain_merkle.h"

namespace safius::fuzz {

// All that honest parties signed on one site. Alice stores a block, both servers seal the ledger,
// and she frees the block. Mallory may write only to a filegroup of her own. She stores a block
// there, commits two bad trees, and asks in vain to write to Alice's share.
struct HonestRecord {
  PublicKeys keys;
  Address block;
  std::vector<Receipt> chain;
  std::vector<Position> positions{{}};  // after each number of links
  std::string seal;
  Seal sealed;
  std::map<LedgerTree, testing::PlainMerkle> sealed_trees;
  std::map<std::string, std::string> statements;  // with the trails, by a name for the seeds

  static const HonestRecord& get();

  std::string row(const RowName& name) const { return sealed_trees.at(name.tree).row(name.path); }
  MerkleWitness witness(const RowName& name) const {
    return sealed_trees.at(name.tree).witness(name.path);
  }
};

}  // namespace safius::fuzz
