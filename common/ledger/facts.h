#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/codec.h"
#include "common/ids.h"

// All that the ledger knows besides its blocks. A fact is a value under a key, and a missing fact
// reads as all zeros.
namespace safius {

// The first byte of a key. The comments give the rest of the key, then the value.
enum class Fact : uint8_t {
  // The entries of the rules.
  kSigner = 1,  // public key: user, expiry
  kAccess = 2,  // filegroup, user: Access
  kQuota = 3,   // user: bytes

  kRulesIncarnation = 16,  // that of the last rule change
  kMove = 17,              // inode: the filegroup that it last moved to
  kStream = 18,            // user, nonce: the count of the stream's next operation
  kUsage = 19,             // user: Amount
  kTotals = 20,            // LedgerTotals
  kOrderNumber = 21,       // that of the last order
  kHolds = 22,             // Holds
  kCheckpoint = 23,        // as in the last order that had one
};

template <typename... Fields>
std::string fact_key(Fact fact, const Fields&... fields) {
  ByteWriter writer;
  writer.put(fact);
  (writer.put(fields), ...);
  return writer.take();
}

// Sums are modulo 2^64, so an Amount can also be a change.
struct Amount {
  uint64_t blocks = 0;
  uint64_t bytes = 0;

  void add(const Amount& other) { *this = {blocks + other.blocks, bytes + other.bytes}; }
  void write_to(ByteWriter& writer) const { writer.put(blocks).put(bytes); }
  static Amount read_from(ByteReader& reader) {
    return {reader.get<uint64_t>(), reader.get<uint64_t>()};
  }
  friend bool operator==(const Amount&, const Amount&) = default;
};

// Each block is in one of the three amounts.
struct LedgerTotals {
  Amount live;
  Amount held;  // charged to the administrator
  Amount written_off;
  uint64_t references = 0;  // the sum of the counts of the live blocks

  void add(const LedgerTotals& other) {
    live.add(other.live);
    held.add(other.held);
    written_off.add(other.written_off);
    references += other.references;
  }
  void write_to(ByteWriter& writer) const {
    for (const Amount& amount : {live, held, written_off}) amount.write_to(writer);
    writer.put(references);
  }
  static LedgerTotals read_from(ByteReader& reader) {
    return {Amount::read_from(reader), Amount::read_from(reader), Amount::read_from(reader),
            reader.get<uint64_t>()};
  }
  friend bool operator==(const LedgerTotals&, const LedgerTotals&) = default;
};

// A number, an Amount or the LedgerTotals, from the value of its fact.
template <typename T>
T fact_value(std::string_view value) {
  ByteReader reader(value);
  if constexpr (Scalar<T>) {
    return reader.get<T>();
  } else {
    return T::read_from(reader);
  }
}

}  // namespace safius
