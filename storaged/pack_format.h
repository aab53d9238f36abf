#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "common/crypto/hash.h"
#include "common/statements/grant.h"
#include "storaged/pack_store.h"

// The bytes of a pack; see docs/storaged.md. Nothing here does I/O.
namespace safius::storaged {

inline constexpr size_t kLabelBytes = kPreambleBytes + PublicKey::kSize + 4;
inline constexpr size_t kRecordHeaderBytes = 49;
inline constexpr std::string_view kRecordMagic = "\xf5SRC";

// Where a record starts.
struct Location {
  static constexpr size_t kEncodedBytes = 12;

  PackId pack = 0;
  uint32_t offset = 0;

  Location after(uint64_t bytes) const { return {pack, static_cast<uint32_t>(offset + bytes)}; }
  void write_to(ByteWriter& writer) const { writer.put(pack).put(offset); }
  static Location read_from(ByteReader& reader) {
    return {reader.get<PackId>(), reader.get<uint32_t>()};
  }
  // NOLINTNEXTLINE(modernize-use-nullptr): clang-tidy 14 misreads the generated comparison
  friend auto operator<=>(const Location&, const Location&) = default;
};

enum class RecordKind : uint8_t { kBlock = 1, kLink = 2, kMark = 3, kBasePart = 4 };

constexpr uint64_t digest_bytes(uint32_t block_bytes) {
  return chunk_count(block_bytes) * Digest::kSize;
}
constexpr uint64_t block_record_bytes(uint32_t block_bytes) {
  return kRecordHeaderBytes + digest_bytes(block_bytes) + block_bytes;
}

struct RecordHeader {
  RecordKind kind = RecordKind::kBlock;
  uint32_t size = 0;  // of a block, without its digests; of the body otherwise
  Address name;       // a block's address; SHA-256 of the body otherwise

  // For any record but a block.
  static RecordHeader covering(RecordKind kind, ByteView body);
  uint64_t record_bytes() const {
    return kind == RecordKind::kBlock ? block_record_bytes(size) : kRecordHeaderBytes + size;
  }
  friend bool operator==(const RecordHeader&, const RecordHeader&) = default;
};

// A link of the chain.
struct Link {
  uint64_t sequence = 0;
  Receipt receipt;
  std::vector<Location> stored;  // where the block of each store operation first was

  std::string encode() const;
  static Result<Link> decode(ByteView body);
};

// What the writer knew at one point of the log.
struct Mark {
  static constexpr size_t kLeastBytes = 33;
  static constexpr size_t kMostBytes = 512;

  uint64_t durable = 0;      // links up to here were synced with their blocks
  uint64_t appended = 0;     // earlier records of links past here were given up
  uint64_t compactions = 0;  // an index that counts fewer is out of date
  uint64_t base = 0;         // links up to here have given way to a base
  bool stopped = false;      // no block before this mark still waits for its link
  std::string head_grant;    // of link `durable`, so that the chain goes on if that link is lost

  std::string encode() const;
  static Mark decode(ByteView body);
};

// The parts that depend on whose store it is. Immutable.
class PackFormat {
 public:
  PackFormat(const SiteId& site, const Identity& server);

  const std::string& label() const { return label_; }
  // Fails if `bytes` are the sound label of another site, key or version. Damage passes.
  Status check_label(ByteView bytes) const;

  // A header is keyed and bound to its place, so no bytes that a client chose can pass for one.
  void write_header(ByteWriter& writer, const RecordHeader& header, Location at) const;
  std::optional<RecordHeader> read_header(ByteView bytes, Location at) const;

 private:
  uint64_t tag_of(ByteView fields, Location at) const;

  SiteId site_;
  PublicKey server_;
  SipKey key_;
  std::string label_;
};

}  // namespace safius::storaged
