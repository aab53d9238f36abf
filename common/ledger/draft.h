#pragma once

#include <compare>
#include <cstdint>
#include <functional>
#include <map>
#include <string>

#include "common/ledger/ledger.h"
#include "common/ledger/merkle_hash.h"

namespace safius {

// The ledger is two Merkle maps, the paper's refcnt tree. In the first, a block's path is its
// address and its row is its entry. In the second, a fact's path is the hash of its key, and its
// row is the sized key and then the value.
enum class LedgerTree : uint8_t { kBlocks = 1, kFacts = 2 };

struct RowName {
  LedgerTree tree = LedgerTree::kBlocks;
  Digest path;

  static RowName of(const Address& address) { return {LedgerTree::kBlocks, {address.bytes}}; }
  Address address() const { return {path.bytes}; }
  // NOLINTNEXTLINE(modernize-use-nullptr): clang-tidy 14 misreads the generated comparison
  friend auto operator<=>(const RowName&, const RowName&) = default;
};

inline const Digest& root_of(const LedgerRoots& roots, LedgerTree tree) {
  return tree == LedgerTree::kBlocks ? roots.blocks : roots.facts;
}

// The parts of a row of the second map. Both are empty for an empty or malformed row.
struct FactRow {
  std::string_view key;
  std::string_view value;

  static FactRow of(std::string_view row);
};

// A ledger's rows with changes on top, in memory. An empty row stands for none. Not thread-safe.
class LedgerDraft final : public LedgerRows {
 public:
  struct Row {
    std::string before;
    std::string after;
    bool is_read = false;  // `before` came from the source
  };
  using Source = std::function<Result<std::string>(const RowName&)>;

  // `source` gives the rows underneath, which must stand still. It is asked once for each at most.
  LedgerDraft(const SiteId& site, Source source) : hasher_(site), source_(std::move(source)) {}

  Result<std::string> row(const RowName& name);
  void set_row(const RowName& name, std::string value) { rows_[name].after = std::move(value); }
  // Those that were read or set.
  const std::map<RowName, Row>& rows() const { return rows_; }

  Result<LedgerEntry> entry(const Address& address) override;
  void set_entry(const Address& address, LedgerEntry entry) override;
  Result<std::string> fact(const std::string& key) override;
  void set_fact(const std::string& key, std::string value) override;

 private:
  MerkleHasher hasher_;
  Source source_;
  std::map<RowName, Row> rows_;
};

}  // namespace safius
