#include "lhashd/repair/ledger_view.h"

#include "lhashd/notary/pruning.h"

namespace safius::lhashd {
namespace {

constexpr size_t kMostUnsealedWeight = 1 << 16;
constexpr size_t kEntriesPerScan = 1 << 15;

// Forgets the rows that lay on top of an earlier seal.
LedgerDraft draft_on_unsealed(Notary& notary) {
  UnsealedRows& unsealed = notary.repairs.unsealed;
  const Position seal = notary.ledger->seal().position;
  if (unsealed.seal != seal) unsealed = {seal, seal};
  return {notary.core.config.site, [&notary](const RowName& name) -> Result<std::string> {
            const auto& rows = notary.repairs.unsealed.rows;
            const auto found = rows.find(name);
            return found == rows.end() ? notary.ledger->row(name) : found->second;
          }};
}

// False if only a prune can get there: the way is long, or has a link for the Court.
Result<bool> extend_unsealed(Notary& notary, uint64_t head) {
  const ServerKeys keys = server_keys(notary.core);
  LedgerDraft draft = draft_on_unsealed(notary);
  UnsealedRows& unsealed = notary.repairs.unsealed;
  Position end = unsealed.end;
  size_t weight = unsealed.weight;
  while (end.sequence < head) {
    if (weight >= kMostUnsealedWeight) return false;
    ASSIGN(const Receipt receipt, notary.chain.link(end.sequence + 1, head));
    const Result<CheckedLink> link = check_next_link(keys, end, receipt);
    if (!link) return false;
    const auto* const change = std::get_if<RuleChange>(&link->subject);
    if (change != nullptr && change->incarnation > notary.core.rules.incarnation()) return false;
    ASSIGN(const auto breach, apply_to_ledger(draft, link->subject));
    if (breach) return false;
    end = link->position;
    weight += weight_of(link->subject);
  }
  for (const auto& [name, row] : draft.rows()) {
    if (!row.is_read || row.before != row.after) unsealed.rows[name] = row.after;
  }
  unsealed.end = end;
  unsealed.weight = weight;
  return true;
}

}  // namespace

Status catch_up_views(Notary& notary) {
  const std::lock_guard turn(notary.repairs.catching_up);
  std::unique_lock lock(notary.mutex);
  ASSIGN(const Chain::Answer answer, notary.chain.challenge());
  const uint64_t head = answer.testimony.head.sequence;
  ASSIGN(const bool is_there, extend_unsealed(notary, head));
  if (!is_there) {
    lock.unlock();
    TRY(prune(notary));
    lock.lock();
  }
  notary.repairs.head = head;
  return {};
}

LedgerView::LedgerView(Notary& notary, std::unique_lock<std::mutex> lock)
    : notary_(notary), lock_(std::move(lock)), draft_(draft_on_unsealed(notary)) {}

Result<LedgerView> LedgerView::open(Notary& notary, bool may_be_stale) {
  std::unique_lock lock(notary.mutex);
  while (!may_be_stale) {
    // There is no head if lhashd has restarted since the caller caught up.
    if (notary.repairs.head) {
      ASSIGN(const bool is_there, extend_unsealed(notary, *notary.repairs.head));
      if (is_there) break;
    }
    lock.unlock();
    TRY(catch_up_views(notary));
    lock.lock();
  }
  return LedgerView(notary, std::move(lock));
}

Result<LedgerView::Home> LedgerView::home_of(const Reference& reference) {
  if (reference.filegroup == kCheckpointFilegroup) {
    return Home{kCheckpointFilegroup, kCheckpointFilegroup};
  }
  auto known = homes_.find(reference.inode);
  if (known == homes_.end()) {
    ASSIGN(const auto moved_to,
           read_fact<FilegroupId>(draft_, fact_key(Fact::kMove, reference.inode)));
    ASSIGN(const auto row,
           find_row<InodeRow>(notary_.core.journal, key_of(Table::kInodes, reference.inode)));
    known = homes_.emplace(reference.inode, Home{moved_to, row ? row->idata.filegroup : moved_to})
                .first;
  }
  Home home = known->second;
  if (home.of_frees == FilegroupId{}) home.of_frees = reference.filegroup;
  if (home.of_inode == FilegroupId{}) home.of_inode = reference.filegroup;
  return home;
}

Result<std::optional<Address>> LedgerView::scan(const Address& first, const Visitor& visit,
                                                const std::function<bool()>& is_full) {
  std::optional<Address> next;
  size_t visited = 0;
  const auto offer = [&](const RowName& name, std::string_view row) -> Status {
    if (visited++ == kEntriesPerScan || is_full()) next = name.address();
    if (next || row.empty()) return {};
    ASSIGN(const LedgerEntry entry, LedgerEntry::decode(row));
    return visit(name.address(), entry);
  };
  const auto& rows = notary_.repairs.unsealed.rows;
  auto unsealed = rows.lower_bound(RowName::of(first));
  const auto offer_unsealed_below = [&](const RowName& end) -> Status {
    for (; !next && unsealed != rows.end() && unsealed->first < end; ++unsealed) {
      TRY(offer(unsealed->first, unsealed->second));
    }
    return {};
  };
  const auto scanned = notary_.ledger->scan(
      RowName::of(first), [&](const Digest& path, std::string_view row) -> Result<bool> {
        const RowName name{LedgerTree::kBlocks, path};
        TRY(offer_unsealed_below(name));
        const bool is_replaced = unsealed != rows.end() && unsealed->first == name;
        if (!next && !is_replaced) TRY(offer(name, row));
        return !next;
      });
  TRY(scanned);
  TRY(offer_unsealed_below({LedgerTree::kFacts}));
  return next;
}

}  // namespace safius::lhashd
