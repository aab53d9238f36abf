#include "lhashd/audit/owed_blocks.h"

#include <limits>

#include "lhashd/audit/block_checker.h"
#include "lhashd/core.h"

namespace safius::lhashd {
namespace {

constexpr size_t kBlocksPerPage = 4096;

BlockRef reference_to(const Address& address, const LedgerEntry& entry) {
  return {address, entry.size(), entry.owner().inode, entry.owner().filegroup};
}

}  // namespace

Result<UnsealedEntries> unsealed_entries(Notary& notary, size_t most_weight) {
  const ServerKeys keys = server_keys(notary.core);
  LedgerDraft draft = notary.ledger->draft();
  uint64_t sequence = notary.ledger->seal().position.sequence;
  for (size_t weight = 0; weight < most_weight;) {
    ASSIGN(sequence, notary.core.evidence.next_held(sequence));
    if (sequence == std::numeric_limits<uint64_t>::max()) break;
    ASSIGN(const auto receipt, notary.core.evidence.receipt(sequence));
    if (!receipt) continue;
    const Result<Subject> subject = verify_subject(keys.site, keys.lhashd, receipt->subject);
    if (!subject) continue;
    TRY(apply_to_ledger(draft, *subject, {.is_lenient = true}));
    weight += weight_of(*subject);
  }
  UnsealedEntries entries;
  for (const auto& [name, row] : draft.rows()) {
    if (name.tree != LedgerTree::kBlocks) break;
    ASSIGN(entries[name.address()], LedgerEntry::decode(row.after));
  }
  return entries;
}

Status visit_owed_blocks(SealedLedger& ledger, const UnsealedEntries& unsealed,
                         const BlockVisitor& visit) {
  std::vector<BlockRef> page;
  for (std::optional<Digest> next = Digest{}; next; page.clear()) {
    const RowName from{LedgerTree::kBlocks, *std::exchange(next, std::nullopt)};
    TRY(ledger.scan(from, [&](const Digest& path, std::string_view row) -> Result<bool> {
      if (page.size() == kBlocksPerPage) {
        next = path;
        return false;
      }
      const Address address{path.bytes};
      ASSIGN(const LedgerEntry entry, LedgerEntry::decode(row));
      if (entry.is_owed() && !unsealed.contains(address)) {
        page.push_back(reference_to(address, entry));
      }
      return true;
    }));
    for (const BlockRef& block : page) TRY(visit(block));
  }
  for (const auto& [address, entry] : unsealed) {
    if (entry.is_owed()) TRY(visit(reference_to(address, entry)));
  }
  return {};
}

Status visit_lost_blocks(Core& core, SealedLedger& ledger, const UnsealedEntries& unsealed,
                         const BlockVisitor& visit) {
  BlockChecker checker(core, [&](const BlockRef& block, const Error& cause) -> Status {
    if (cause.code == Errc::kCorrupt) return visit(block);
    return Chain::unanswered(cause);
  });
  TRY(visit_owed_blocks(ledger, unsealed,
                        [&](const BlockRef& block) { return checker.add({block}); }));
  return checker.finish();
}

}  // namespace safius::lhashd
