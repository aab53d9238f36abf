#pragma once

#include <cstdint>
#include <limits>
#include <string>
#include <string_view>

#include "common/ledger/entry.h"
#include "common/ledger/facts.h"
#include "storaged/pack_format.h"

// The keys and values of the index; see docs/storaged.md. A malformed value is kCorrupt.
namespace safius::storaged {

// The first byte of a key.
enum class Table : uint8_t {
  kRuleBase = 'R',    // RuleBase
  kBaseParts = 'a',   // number: RecordRow
  kBlocks = 'b',      // address: BlockRow
  kCandidates = 'c',  // sequence: a link that recovery has found and not yet judged
  kFacts = 'f',       // the key of a fact of the ledger: its value
  kSummary = 'h',     // Summary
  kPackLinks = 'k',   // pack, sequence: nothing
  kLinks = 'l',       // sequence: RecordRow
  kKnownPacks = 'n',  // pack: PackRow
  kLastOrder = 'o',   // the signed order
  kPacks = 'p',       // pack: its live bytes
  kRules = 'r',       // incarnation: Receipt
  kStreams = 's',     // user, nonce: StreamRow
};

template <typename... Fields>
std::string key_of(Table table, const Fields&... fields) {
  ByteWriter writer(1 + (sizeof(Fields) + ... + 0));
  writer.put(table);
  (writer.put(fields), ...);
  return writer.take();
}

inline std::string key_of_fact(std::string_view key) { return key_of(Table::kFacts).append(key); }

// The field that ends a key.
template <typename Field>
Field last_field_of(std::string_view key) {
  return ByteReader(key.substr(key.size() - std::min(key.size(), sizeof(Field)))).get<Field>();
}

struct StreamId {
  UserId user{};
  Nonce nonce;

  std::string key() const { return key_of(Table::kStreams, user, nonce); }
  // NOLINTNEXTLINE(modernize-use-nullptr): clang-tidy 14 misreads the generated comparison
  friend auto operator<=>(const StreamId&, const StreamId&) = default;
};

struct BlockRow {
  Location location;
  LedgerEntry entry;
  // Not 0 for a block with no reference that is kept because links were lost.
  uint32_t salvaged_size = 0;

  // 0 if nothing keeps the block.
  uint32_t size() const { return entry.empty() ? salvaged_size : entry.size(); }
  std::string encode() const;
  static Result<BlockRow> decode(std::string_view value);
};

// Where a link or a part of the base is.
struct RecordRow {
  Location location;  // in pack 0 if only the grant is left
  RecordHeader header;
  std::string grant;  // a copy of a link's, so that the chain goes on if the pack is lost

  std::string encode() const;
  static Result<RecordRow> decode(std::string_view value);
};

// A pack that the index has scanned or seen written. Of any other it cannot tell what is dead.
struct PackRow {
  uint64_t scanned_bytes = std::numeric_limits<uint64_t>::max();  // its size, if it was scanned
  bool unreadable = false;  // in part, so it may hold more than the index says

  std::string encode() const;
  static Result<PackRow> decode(std::string_view value);
};

// A stream's last batch.
struct StreamRow {
  uint64_t sequence = 0;
  uint64_t next_count = 0;
  std::string request;
  std::string grant;

  std::string encode() const;
  static Result<StreamRow> decode(std::string_view value);
};

struct Summary {
  bool complete = false;  // false while a rebuild is under way
  Location position;      // every link before it in the log has been applied or given up
  uint64_t sequence = 0;
  std::string head_grant;
  Digest head_digest;
  uint64_t compactions = 0;
  uint64_t last_order = 0;  // the sequence number of its link

  uint64_t block_rows = 0;  // of every kind
  Amount live;              // this and `references` leave out lhashd's checkpoints
  uint64_t references = 0;
  Amount held;
  uint64_t checkpoint_bytes = 0;
  uint64_t salvaged_blocks = 0;
  uint64_t links = 0;
  uint64_t link_bytes = 0;

  uint64_t sealed = 0;  // no link up to here is owed; at least `base`
  std::string seal;     // empty before the first, and from a restart until its own
  uint64_t base = 0;
  uint64_t sealed_link_bytes = 0;  // of the links between those two
  uint64_t base_fact_bytes = 0;
  uint64_t base_receipt_bytes = 0;
  bool wants_base = false;    // the base and the links in the packs do not give the seal
  uint64_t lost_through = 0;  // the last link that a rebuild lacked, so that the index is inexact
  bool lacks_base = false;    // in part, so that even the holds may be unknown

  Mark mark() const { return {sequence, sequence, compactions, base, false, head_grant}; }

  std::string encode() const;
  static Result<Summary> decode(std::string_view value);
};

}  // namespace safius::storaged
