#include "lhashd/recovery/ledger_copy.h"

namespace safius::lhashd {
namespace {

constexpr size_t kRowsInMemory = 1 << 16;

std::string copy_key(const RowName& name) {
  return ByteWriter().put(name.tree).put(name.path).take();
}

}  // namespace

Result<std::unique_ptr<LedgerCopy>> LedgerCopy::open(Disk& disk, const std::string& directory,
                                                     const SiteId& site) {
  TRY(disk.make_directories(directory));
  ASSIGN(auto database, Database::open(disk, directory, true, {}));
  return std::make_unique<LedgerCopy>(std::move(database), site);
}

LedgerCopy::LedgerCopy(std::unique_ptr<Database> database, const SiteId& site)
    : database_(std::move(database)), site_(site) {
  begin_draft();
}

void LedgerCopy::begin_draft() {
  draft_.emplace(site_, [this](const RowName& name) -> Result<std::string> {
    ASSIGN(auto row, database_->get(copy_key(name)));
    return std::move(row).value_or("");
  });
}

Status LedgerCopy::make_room() {
  return draft_->rows().size() < kRowsInMemory ? Status() : write(Durability::kLazy);
}

Status LedgerCopy::write(Durability durability) {
  WriteBatch batch;
  for (const auto& [name, row] : draft_->rows()) {
    if (row.is_read && row.before == row.after) continue;
    if (row.after.empty()) {
      batch.erase(copy_key(name));
    } else {
      batch.put(copy_key(name), row.after);
    }
  }
  begin_draft();
  return database_->write(batch, durability);
}

Status LedgerCopy::scan(LedgerTree tree, const RowVisitor& visit) {
  TRY(write(Durability::kLazy));
  const std::string prefix = ByteWriter().put(tree).take();
  Status visited;
  TRY(database_->scan(prefix, prefix, [&](std::string_view key, std::string_view row) {
    visited = visit(ByteReader(key.substr(1)).get<Digest>(), row);
    if (visited) visited = make_room();
    return visited.has_value();
  }));
  return visited;
}

Status LedgerCopy::scan_entries(const EntryVisitor& visit) {
  return scan(LedgerTree::kBlocks, [&](const Digest& path, std::string_view row) -> Status {
    ASSIGN(LedgerEntry entry, LedgerEntry::decode(row));
    return visit(Address{path.bytes}, std::move(entry));
  });
}

Status LedgerCopy::scan_facts(const FactVisitor& visit) {
  return scan(LedgerTree::kFacts, [&](const Digest&, std::string_view row) {
    const FactRow fact = FactRow::of(row);
    return visit(ByteReader(fact.key).get<Fact>(), fact);
  });
}

Status LedgerCopy::copy_from(SealedLedger& ledger) {
  for (const LedgerTree tree : {LedgerTree::kBlocks, LedgerTree::kFacts}) {
    const auto copy = [&](const Digest& path, std::string_view row) -> Result<bool> {
      rows().set_row({tree, path}, std::string(row));
      TRY(make_room());
      return true;
    };
    TRY(ledger.scan({tree, {}}, copy));
  }
  return {};
}

Result<std::unique_ptr<HashedDraft>> LedgerCopy::fill(SealedLedger& ledger) {
  LedgerDraft part = ledger.draft();
  for (const LedgerTree tree : {LedgerTree::kBlocks, LedgerTree::kFacts}) {
    const auto add = [&](const Digest& path, std::string_view row) -> Status {
      part.set_row({tree, path}, std::string(row));
      if (part.rows().size() < kRowsInMemory) return {};
      ASSIGN(const auto hashed, ledger.hash(std::exchange(part, ledger.draft())));
      return ledger.commit_part(*hashed);
    };
    TRY(scan(tree, add));
  }
  return ledger.hash(std::move(part));
}

}  // namespace safius::lhashd
