#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>

#include "storaged/pack_reader.h"
#include "storaged/rule_book.h"
#include "storaged/transaction.h"

// A base is the sealed ledger, written into the packs in parts. It stands in for the links up to
// its sequence number. docs/storaged.md has its bytes.
namespace safius::storaged {

struct BaseId {
  uint64_t sequence = 0;
  uint64_t attempt = 0;  // random, so that the parts of two never mix

  // NOLINTNEXTLINE(modernize-use-nullptr): clang-tidy 14 misreads the generated comparison
  friend auto operator<=>(const BaseId&, const BaseId&) = default;
};

// The first two are the numbers of LedgerTree.
enum class PartKind : uint8_t { kBlocks = 1, kFacts = 2, kReceipts = 3, kEnd = 4 };

struct BasePart {
  BaseId base;
  uint32_t number = 0;  // from 0; the end comes last
  PartKind kind = PartKind::kEnd;
  ByteView contents;

  bool has_rows() const { return kind == PartKind::kBlocks || kind == PartKind::kFacts; }
  std::string encode() const;
  // Its contents point into `body`.
  static BasePart decode(ByteView body);
};

struct BaseEnd {
  uint64_t restart = 0;  // as in RuleBase
  // In earlier packs, no block waited for its link when the base was written.
  PackId first_unsettled = 0;
  std::string seal;   // empty in the base of a restart
  std::string grant;  // of the base's last link, if that was the head

  Result<Position> position(const ServerKeys& keys, uint64_t sequence) const;
  std::string encode() const;
  static BaseEnd decode(ByteView contents);
};

// Rows of the ledger, as a part and the payloads of ledger.proto have them.
using RowReader = std::function<Status(const Digest& path, std::string_view row)>;
void write_row(ByteWriter& writer, const Digest& path, std::string_view row);
// kInvalid if they are malformed.
Status read_rows(ByteView rows, const RowReader& read);

// What the packs have of one base.
struct Base {
  struct Part {
    PartKind kind = PartKind::kEnd;
    RecordRow row;
  };

  uint64_t sequence = 0;  // 0 for none
  std::map<uint32_t, Part> parts;
  std::optional<BaseEnd> end;

  bool is_whole() const { return end && parts.size() == size_t{parts.rbegin()->first} + 1; }
};

// Makes `base` the index's own. Rows of an earlier one must have been dropped.
void adopt_base(const Base& base, const RuleBase& rules, Transaction& transaction);

// Fills an empty index with all that can be read of `base`, and returns whether that was all of it.
// `between_parts` may commit.
Result<bool> load_base(const ServerKeys& keys, const PackReader& reader, const Base& base,
                       Transaction& transaction, const std::function<Status()>& between_parts);

// Collects the bases of a log that is read in order. Not thread-safe.
class BaseFinder {
 public:
  void note_part(ByteView body, const RecordHeader& header, Location at);
  void note_mark(const Mark& mark);

  // Whether an index whose base has this sequence number has missed one that it cannot do without.
  bool outdate(uint64_t sequence) const;
  // The latest whole base, or else what is left of the one that the marks name.
  Base choose() const;

 private:
  std::map<BaseId, Base> bases_;
  uint64_t marked_ = 0;
};

}  // namespace safius::storaged
