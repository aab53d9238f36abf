#include "common/ledger/draft.h"

namespace safius {

FactRow FactRow::of(std::string_view row) {
  ByteReader reader(row);
  const std::string_view key = reader.get_sized();
  return {key, chars_of(reader.take(reader.remaining()))};
}

Result<std::string> LedgerDraft::row(const RowName& name) {
  const auto place = rows_.lower_bound(name);
  if (place != rows_.end() && place->first == name) return place->second.after;
  ASSIGN(std::string found, source_(name));
  rows_.emplace_hint(place, name, Row{found, found, true});
  return found;
}

Result<LedgerEntry> LedgerDraft::entry(const Address& address) {
  ASSIGN(const std::string found, row(RowName::of(address)));
  return LedgerEntry::decode(found);
}

void LedgerDraft::set_entry(const Address& address, LedgerEntry entry) {
  set_row(RowName::of(address), entry.encode());
}

Result<std::string> LedgerDraft::fact(const std::string& key) {
  ASSIGN(const std::string found, row({LedgerTree::kFacts, hasher_.path(key)}));
  return std::string(FactRow::of(found).value);
}

void LedgerDraft::set_fact(const std::string& key, std::string value) {
  set_row({LedgerTree::kFacts, hasher_.path(key)},
          value.empty() ? "" : ByteWriter().put_sized(key).append(value).take());
}

}  // namespace safius
