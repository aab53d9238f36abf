#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "common/codec.h"
#include "common/ids.h"
#include "common/ledger/rules.h"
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
  kEnrolment = 'U',      // EnrolmentRow
  kKeys = 'k',           // public key: KeyRow
  kUsers = 'u',          // user: UserRow
  kParties = 'a',        // kind, name: PartyRow
  kFormerParties = 'A',  // kind, name: FormerPartyRow
  kInvitedHosts = 'h',   // user, host's name: nothing
  kDelegations = 'd',    // user, host's name: DelegationRow
  kTrusters = 'D',       // host's name, a zero byte, user's name: NumberRow, the user
  kFormerTrust = 'q',    // user, host's name: nothing
  kExpiries = 'e',       // time, delegate key: nothing
  kIncidents = 'I',      // number: IncidentRow
  kFilegroups = 'f',     // filegroup: FilegroupRow
  kNames = 'n',          // name: NumberRow, the filegroup
  kMembers = 'w',        // filegroup, user: nothing
  kFilegroupsOf = 'b',   // user, filegroup: nothing
  kWraps = 'y',          // filegroup, recipient's key: WrapRow
  kEpochs = 'z',         // filegroup, epoch: EpochRow
  kFormerWriters = 'l',  // user, filegroup: NumberRow, the rule change that ended the right
  kUnmovedTops = 'j',    // inode: NumberRow, the share whose top inode it is to be
  kMemberships = 'v',    // user, name, a zero byte, filegroup: NumberRow, the filegroup
  kTopless = 'p',        // mount, top inode: NumberRow, the filegroup
  kRuleChanges = 'x',    // incarnation: the signed change
  kPendingEdits = 'P',   // place: EditsRow
  kRuleSequences = 's',  // incarnation: NumberRow, the sequence number of its grant
  kInodes = 'i',         // inode: InodeRow
  kMounts = 'm',         // mount: MountRow
  kProgress = 't',       // mount: ProgressRow
  kOrphans = 'o',        // mount, inode: nothing
  kGrants = 'g',         // sequence number: GrantRow
  kGrantSubjects = 'r',  // sequence number: the signed request or rule change
  kSignedCommits = 'c',  // mount, txid: the signed commit
  kSealed = 'S',         // NumberRow, the sequence number up to which links are dropped
  kLastOrder = 'O',      // NumberRow
  kLastPrune = 'L',      // NumberRow, the time
  kFindings = 'V',       // number: Finding
  kTopics = 'W',         // kind (sized), topic: NumberRow, its latest finding
  kAudits = 'B',         // the Auditor's
  kCheckpoints = 'C',    // the Checkpointer's: what it stores, and the snapshots
  kRepairs = 'E',        // of what fsck and recovery have done
  kGroupPlace = 'R',     // Place, only in the state of a group's member
};

template <typename... Parts>
std::string key_of(Table table, Parts... parts) {
  ByteWriter writer;
  writer.put(table);
  (writer.put(parts), ...);
  return writer.take();
}

inline std::string key_with_name(std::string prefix, std::string_view name) {
  prefix.append(name);
  return prefix;
}

// The number that a key ends with.
template <typename T>
T last_part_of(std::string_view key) {
  return ByteReader(key.substr(key.size() - std::min(key.size(), sizeof(T)))).get<T>();
}

// Visits the rows whose keys start with `prefix`, until there is an error. `visit` is a
// Journal::Visitor, or returns a Status and sees them all.
template <typename Visit>
Status scan_rows(Journal& journal, const std::string& prefix, const Visit& visit) {
  return journal.scan(prefix, prefix, [&](std::string_view key, std::string_view value) {
    if constexpr (std::is_same_v<decltype(visit(key, value)), Status>) {
      return visit(key, value).map([] { return true; });
    } else {
      return visit(key, value);
    }
  });
}

// The last parts of all keys that start with `prefix`.
template <typename T>
Result<std::vector<T>> last_parts_under(Journal& journal, const std::string& prefix) {
  std::vector<T> parts;
  TRY(scan_rows(journal, prefix, [&](std::string_view key, std::string_view) {
    parts.push_back(last_part_of<T>(key));
    return true;
  }));
  return parts;
}

// What follows `prefix` in each key that starts with it.
Result<std::vector<std::string>> names_under(Journal& journal, const std::string& prefix);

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

struct EnrolmentRow {
  UserId last_user = kAdministrator;
  uint32_t invited_users = 0;  // who have not joined

  void write_to(ByteWriter& writer) const;
  static EnrolmentRow read_from(ByteReader& reader);
};

// These two have the numbers of people.proto.
enum class Role : uint8_t { kOwn = 0, kDelegate = 1, kRecovery = 2, kHost = 3, kInvite = 4 };
enum class PartyKind : uint8_t { kUser = 0, kHost = 1 };

enum class KeyState : uint8_t {
  kLive = 1,
  kStaged = 2,
  kUsed = 3,  // an invite
  kRevoked = 4,
  kExpired = 5,
  kRemoved = 6,
  kReplaced = 7,
};

// Never erased, so that no key is enrolled twice. Its role never changes.
struct KeyRow {
  Role role = Role::kOwn;
  KeyState state = KeyState::kLive;
  UserId user{};                      // for a host and its invite, the user who invited it
  PartyKind kind = PartyKind::kUser;  // of the party in `name`
  uint64_t expires_seconds = 0;       // of a delegate or an invite
  std::string name;                   // of its party; for a delegate, of the host

  void write_to(ByteWriter& writer) const;
  static KeyRow read_from(ByteReader& reader);
};

struct Recipient {
  PublicKey key;
  WrappingKey wrapping_key;
  Role role = Role::kOwn;
  KeyState state = KeyState::kLive;  // or kStaged
};

// Stays, with no recipients, after the user is removed.
struct UserRow {
  std::string name;
  std::vector<Recipient> recipients;

  const Recipient* find(Role role, KeyState state = KeyState::kLive) const;
  const Recipient* find(const PublicKey& key) const;
  void write_to(ByteWriter& writer) const;
  static UserRow read_from(ByteReader& reader);
};

struct PartyRow {
  UserId user{};  // for a host, the user who invited it
  PublicKey key;  // zeros until it has joined
  WrappingKey wrapping_key;
  PublicKey invite;

  bool has_joined() const { return key != PublicKey{}; }
  void write_to(ByteWriter& writer) const;
  static PartyRow read_from(ByteReader& reader);
};

// Lets a removal be repeated.
struct FormerPartyRow {
  UserId user{};                  // as in its PartyRow
  std::vector<UserId> disturbed;  // whose mounts its barrier covered

  void write_to(ByteWriter& writer) const;
  static FormerPartyRow read_from(ByteReader& reader);
};

struct DelegationRow {
  PublicKey delegate;
  std::string delegation;  // signed

  void write_to(ByteWriter& writer) const;
  static DelegationRow read_from(ByteReader& reader);
};

// An honest fileserver can cause a minor incident.
enum class Gravity : uint8_t { kMinor = 0, kGrave = 1 };

struct IncidentRow {
  Gravity gravity = Gravity::kMinor;
  uint64_t seconds = 0;  // of the last repeat
  uint64_t repeats = 0;
  PublicKey key;
  UserId user{};  // as in the key's KeyRow, or zero
  std::string user_name;
  std::string host;
  std::string what;

  void write_to(ByteWriter& writer) const;
  static IncidentRow read_from(ByteReader& reader);
};

// Rule edits that are decided, but did not fit in one change.
struct EditsRow {
  std::vector<RuleEdit> edits;

  void write_to(ByteWriter& writer) const;
  static EditsRow read_from(ByteReader& reader);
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
  bool has_epoch_ended = false;
  FilegroupId source{};  // while inodes are moving in
  uint8_t codec = 0;     // a Codec
  std::string name;

  void write_to(ByteWriter& writer) const;
  static FilegroupRow read_from(ByteReader& reader);
};

struct WrapRow {
  uint32_t key_epoch = 1;  // the current one
  std::string wrapped_key;

  void write_to(ByteWriter& writer) const;
  static WrapRow read_from(ByteReader& reader);
};

// The wrap to the owner outlives the epoch, as whoever starts the next may box the wrong key.
struct EpochRow {
  UserId starter{};
  PublicKey starter_key;
  Digest key_commitment;
  PublicKey owner_key;
  std::string owner_wrap;
  std::string earlier_key;  // empty for epoch 1

  void write_to(ByteWriter& writer) const;
  static EpochRow read_from(ByteReader& reader);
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
  bool is_exposed = false;  // see exposure.h
  std::string label;

  void write_to(ByteWriter& writer) const;
  static MountRow read_from(ByteReader& reader);
  friend bool operator==(const MountRow&, const MountRow&) = default;
};

struct ProgressRow {
  uint64_t last_txid = 0;
  Digest last_commit;
  uint64_t next_counter = 0;    // one more than the highest inode counter committed
  uint64_t move_rule = 0;       // the rule change of the last commit that moved inodes
  uint64_t last_delivered = 0;  // the highest grant that it has handed in
  Tally tally;

  void write_to(ByteWriter& writer) const;
  static ProgressRow read_from(ByteReader& reader);
};

// The digests let a neighbour be checked without verifying this grant again.
struct GrantRow {
  Digest digest;
  Digest previous;
  Nonce stream;       // of its request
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
