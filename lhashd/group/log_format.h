#pragma once

#include <span>
#include <string>
#include <vector>

#include "common/codec.h"
#include "common/limits.h"
#include "common/wire/secure.h"
#include "lhashd/journal.h"

// The bytes of a group's log; see docs/group.md. Nothing here does I/O.
namespace safius::lhashd {

// With its framing, an entry stays well under etcd's limit of 1.5 MiB for a request.
inline constexpr size_t kMostEntryBytes = kMiB;
inline constexpr size_t kMostItemBytes = 512 * kMiB;

using GroupId = FixedBytes<struct GroupIdTag, 16>;

// The end of an entry of the log, or the log's start.
struct Place {
  GroupId group;
  uint64_t entries = 0;
  uint64_t bytes = 0;  // that those have taken in etcd
  Digest last;         // of the last entry

  std::string encode() const;
  static Result<Place> decode(std::string_view bytes);
  friend bool operator==(const Place&, const Place&) = default;
};

// What the log carries.
enum class ItemKind : uint8_t { kBatch = 1, kSeal = 2, kProof = 3, kRestart = 4, kNewTerm = 5 };

// An item, or a part of one. Only one item at a time is unfinished, and whole ones may come between
// its parts.
struct Piece {
  ItemKind kind = ItemKind::kBatch;
  bool is_first = true;
  bool is_last = true;
  std::string_view bytes;
};

struct Entry {
  std::string box;
  Place end;
};

// Entries are sealed with a key that only the members have, each to its place. Immutable.
class LogFormat {
 public:
  explicit LogFormat(const Credentials& lhashd);

  Entry seal(const Place& start, std::span<const Piece> pieces, Random& random) const;
  // kCorrupt unless a member made it to follow `start`.
  Result<std::string> open(const Place& start, std::string_view box) const;
  static Place after(const Place& start, std::string_view box);

 private:
  SymmetricKey key_;
};

// These point into `plaintext`.
Result<std::vector<Piece>> decode_pieces(std::string_view plaintext);

std::string encode_batch(const Batch& batch);
// Adds the edits to `batch`.
Status decode_batch(std::string_view bytes, Batch& batch);

}  // namespace safius::lhashd
