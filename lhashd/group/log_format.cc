#include "lhashd/group/log_format.h"

#include "common/crypto/cipher.h"
#include "common/crypto/hash.h"
#include "lhashd/tables.h"

namespace safius::lhashd {
namespace {

constexpr uint8_t kFirstPiece = 1;
constexpr uint8_t kLastPiece = 2;
// etcd's key and bookkeeping for an entry.
constexpr uint64_t kEntryOverheadBytes = 128;

Failure malformed_entry() { return fail(Errc::kCorrupt, "an entry of the log is malformed"); }

}  // namespace

std::string Place::encode() const {
  return ByteWriter().put(group).put(entries).put(bytes).put(last).take();
}

Result<Place> Place::decode(std::string_view bytes) {
  ByteReader reader(bytes);
  const Place place{reader.get<GroupId>(), reader.get<uint64_t>(), reader.get<uint64_t>(),
                    reader.get<Digest>()};
  if (reader.finished()) return place;
  return fail(Errc::kCorrupt, "a place in the group's log is malformed");
}

LogFormat::LogFormat(const Credentials& lhashd)
    : key_(derive_key(ByteReader(lhashd.identity.signing_secret()).get<SymmetricKey>(), {},
                      ByteWriter().append("SGRP").put(kStateVersion).put(lhashd.site).view())) {}

Entry LogFormat::seal(const Place& start, std::span<const Piece> pieces, Random& random) const {
  ByteWriter writer;
  for (const Piece& piece : pieces) {
    const int ends = (piece.is_first ? kFirstPiece : 0) | (piece.is_last ? kLastPiece : 0);
    writer.put(piece.kind).put(static_cast<uint8_t>(ends)).put_sized(piece.bytes);
  }
  Entry entry{seal_box(key_, bytes_of(start.encode()), writer.view(), random)};
  entry.end = after(start, entry.box);
  return entry;
}

Result<std::string> LogFormat::open(const Place& start, std::string_view box) const {
  return open_box(key_, bytes_of(start.encode()), bytes_of(box));
}

Place LogFormat::after(const Place& start, std::string_view box) {
  return {start.group, start.entries + 1, start.bytes + box.size() + kEntryOverheadBytes,
          sha256({bytes_of(box)})};
}

Result<std::vector<Piece>> decode_pieces(std::string_view plaintext) {
  std::vector<Piece> pieces;
  ByteReader reader(plaintext);
  while (reader.remaining() > 0) {
    const auto kind = reader.get<ItemKind>();
    const auto ends = reader.get<uint8_t>();
    if (kind < ItemKind::kBatch || kind > ItemKind::kNewTerm || ends > kFirstPiece + kLastPiece) {
      return fail(Errc::kUnsupported,
                  "the log has an item that this lhashd does not know; upgrade it");
    }
    pieces.push_back(
        {kind, (ends & kFirstPiece) != 0, (ends & kLastPiece) != 0, reader.get_sized()});
  }
  if (!reader.finished()) return malformed_entry();
  return pieces;
}

std::string encode_batch(const Batch& batch) {
  ByteWriter writer;
  for (const auto& [key, value] : batch.edits) {
    writer.put_sized(key).put(static_cast<uint8_t>(value ? 1 : 0));
    if (value) writer.put_sized(*value);
  }
  return writer.take();
}

Status decode_batch(std::string_view bytes, Batch& batch) {
  ByteReader reader(bytes);
  while (reader.remaining() > 0) {
    Batch::Edit& edit = batch.edits.emplace_back(Batch::Edit{std::string(reader.get_sized())});
    const auto has_value = reader.get<uint8_t>();
    if (has_value > 1) return malformed_entry();
    if (has_value == 1) edit.value = reader.get_sized();
  }
  return reader.finished() ? Status() : malformed_entry();
}

}  // namespace safius::lhashd
