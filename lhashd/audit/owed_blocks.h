#pragma once

#include <functional>
#include <map>

#include "lhashd/notary/notary.h"

// The blocks that storaged must be able to produce: live ones, held ones and checkpoints.
namespace safius::lhashd {

// Entries that stand in for those of the sealed ledger. An empty one is a block that has gone.
using UnsealedEntries = std::map<Address, LedgerEntry>;
// A BlockRef has the inode and filegroup of the entry's owner(). An error ends the visit.
using BlockVisitor = std::function<Status(const BlockRef&)>;

// What the links that lhashd holds past the seal have changed, gaps or not, until their weights
// reach `most_weight`. It asks storaged nothing. The caller holds Notary::mutex.
Result<UnsealedEntries> unsealed_entries(Notary& notary, size_t most_weight);

// These two take no lock, and `visit` runs on the caller's thread, where it may give orders and
// prune. Memory is bounded. They read the ledger page by page, so they may see several seals.
Status visit_owed_blocks(SealedLedger& ledger, const UnsealedEntries& unsealed,
                         const BlockVisitor& visit);
// Loads every owed block, and visits each that storaged says it lacks, or gives other bytes for.
// That includes a block freed since the seal, unless `unsealed` says so. It has no limit and
// records no finding. An outage, or a refusal that may pass, is an error and never a loss.
Status visit_lost_blocks(Core& core, SealedLedger& ledger, const UnsealedEntries& unsealed,
                         const BlockVisitor& visit);

}  // namespace safius::lhashd
