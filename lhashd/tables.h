#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "common/codec.h"
#include "common/ids.h"
#include "lhashd/journal.h"

// The keys and rows of the journal. docs/lhashd.md has the same layouts as tables.
namespace safius::lhashd {

inline constexpr uint16_t kStateVersion = 1;

// The first byte of a key. The comments give the rest of the key, then the value.
enum class Table : uint8_t {
  kFormat = 'F',         // FormatRow
  kTotals = 'T',         // TotalsRow
  kLastFilegroup = 'N',  // NumberRow
  kGrantedRules = 'G',   // NumberRow
  kUsers = 'u',          // user: UserRow
  kFilegroups = 'f',     // filegroup: FilegroupRow
  kNames = 'n',          // name: NumberRow, the filegroup
  kMembers = 'w',        // filegroup, user: MemberRow
  kMemberships = 'v',    // user, name, a zero byte, filegroup: NumberRow, the filegroup
  kTopless = 'p',        // mount, top inode: NumberRow, the filegroup
  kRuleChanges = 'x',    // incarnation: the signed change
  kInodes = 'i',         // inode: InodeRow
  kMounts = 'm',         // mount: MountRow
  kProgress = 't',       // mount: ProgressRow
  kOrphans = 'o',        // mount, inode: nothing
  kGrants = 'g',         // sequence number: GrantRow
  kGrantSubjects = 'r',  // sequence number: the signed request or rule change
  kSignedCommits = 'c',  // mount, txid: the signed commit
};

template <typename... Parts>
std::string key_of(Table table, Parts... parts) {
  ByteWriter writer;
  writer.put(table);
  (writer.put(parts), ...);
  return writer.take();
}

// The number that a key ends with.
template <typename T>
T last_part_of(std::string_view key) {
  return ByteReader(key.substr(key.size() - std::min(key.size(), sizeof(T)))).get<T>();
}

struct FormatRow {
  uint16_t version = kStateVersion;
  SiteId site;
  PublicKey server;

  void write_to(ByteWriter& writer) const;
  static FormatRow read_from(ByteReader& reader);
};

struct NumberRow {
  uint64_t value = 0;

  void write_to(ByteWriter& writer) const { writer.put(value); }
  static NumberRow read_from(ByteReader& reader) { return {reader.get<uint64_t>()}; }
};

// One party's share of the site's counts. Each mount keeps its own, so that commits of different
// mounts write no row in common. `inodes` wraps around where a mount deletes more than it makes.
struct Tally {
  uint64_t inodes = 0;
  uint64_t orphans = 0;
  uint64_t grants = 0;

  void add(const Tally& other);
  void write_to(ByteWriter& writer) const;
  static Tally read_from(ByteReader& reader);
};

struct TotalsRow {
  MountId last_mount{};
  uint64_t last_doubt = 0;
  Tally retired;

  void write_to(ByteWriter& writer) const;
  static TotalsRow read_from(ByteReader& reader);
};

struct UserRow {
  PublicKey key;
  WrappingKey wrapping_key;
  std::string name;

  void write_to(ByteWriter& writer) const;
  static UserRow read_from(ByteReader& reader);
};

enum class TopState : uint8_t { kAwaited = 1, kLive = 2, kGone = 3 };

struct FilegroupRow {
  uint8_t kind = 0;  // a FilegroupKind
  TopState state = TopState::kAwaited;
  UserId owner{};
  InodeNumber top{};
  uint64_t first_rule = 0;  // the incarnation of the change that made it
  uint32_t key_epoch = 1;
  Digest key_commitment;
  std::string name;

  void write_to(ByteWriter& writer) const;
  static FilegroupRow read_from(ByteReader& reader);
};

// What a member may do is in the Rules.
struct MemberRow {
  uint32_t key_epoch = 1;
  std::string wrapped_key;

  void write_to(ByteWriter& writer) const;
  static MemberRow read_from(ByteReader& reader);
};

struct InodeRow {
  Idata idata;
  MountId orphan_of{};  // zero, and left out of the row, while the inode has a name

  void write_to(ByteWriter& writer) const;
  static InodeRow read_from(ByteReader& reader);
};

enum class Standing : uint8_t {
  kRunning = 1,  // its lease may be running, so a restart waits for it
  kLapsed = 2,
  kRecovered = 3,
};

struct MountRow {
  Nonce nonce;
  PublicKey key;
  UserId user{};
  Standing standing = Standing::kLapsed;
  uint64_t lease_ms = 0;  // the longest that it was given since it last lapsed
  // Nonzero while the mount may believe in locks that went to others. The numbers rise with time.
  uint64_t doubt = 0;
  std::string label;

  void write_to(ByteWriter& writer) const;
  static MountRow read_from(ByteReader& reader);
  friend bool operator==(const MountRow&, const MountRow&) = default;
};

struct ProgressRow {
  uint64_t last_txid = 0;
  Digest last_commit;
  uint64_t next_counter = 0;  // one more than the highest inode counter committed
  Tally tally;

  void write_to(ByteWriter& writer) const;
  static ProgressRow read_from(ByteReader& reader);
};

// The digests let a neighbour be checked without verifying this grant again.
struct GrantRow {
  Digest digest;
  Digest previous;
  std::string grant;  // signed

  void write_to(ByteWriter& writer) const;
  static GrantRow read_from(ByteReader& reader);
};

// kCorrupt, for a row that is malformed or should exist.
Failure damaged_row(std::string_view key);

template <typename Row>
std::string encode_row(const Row& row) {
  ByteWriter writer(64);
  row.write_to(writer);
  return writer.take();
}

template <typename Row>
Result<Row> decode_row(std::string_view key, std::string_view value) {
  ByteReader reader(value);
  Row row = Row::read_from(reader);
  if (!reader.finished()) return damaged_row(key);
  return row;
}

template <typename Row>
Result<std::optional<Row>> find_row(Journal& journal, std::string_view key) {
  ASSIGN(const auto value, journal.get(key));
  if (!value) return std::nullopt;
  ASSIGN(Row row, decode_row<Row>(key, *value));
  return row;
}

// For a row that must exist.
template <typename Row>
Result<Row> read_row(Journal& journal, std::string_view key) {
  ASSIGN(auto row, find_row<Row>(journal, key));
  if (!row) return damaged_row(key);
  return std::move(*row);
}

}  // namespace safius::lhashd
