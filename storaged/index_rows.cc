#include "storaged/index_rows.h"

namespace safius::storaged {
namespace {

Failure malformed_row() { return fail(Errc::kCorrupt, "a row of the index is malformed"); }

template <typename Row>
Result<Row> if_finished(const ByteReader& reader, Row row) {
  if (!reader.finished()) return malformed_row();
  return row;
}

template <typename AnySummary>
auto counts_of(AnySummary& summary) {
  return std::array{
      &summary.compactions,       &summary.last_order,      &summary.block_rows,
      &summary.live.blocks,       &summary.live.bytes,      &summary.references,
      &summary.held.blocks,       &summary.held.bytes,      &summary.checkpoint_bytes,
      &summary.salvaged_blocks,   &summary.salvaged_at,     &summary.links,
      &summary.link_bytes,        &summary.sealed,          &summary.base,
      &summary.sealed_link_bytes, &summary.base_fact_bytes, &summary.base_receipt_bytes,
      &summary.lost_through};
}

}  // namespace

std::string BlockRow::encode() const {
  ByteWriter writer(64);
  location.write_to(writer);
  entry.write_to(writer);
  if (entry.empty()) writer.put(salvaged_size);
  return writer.take();
}

Result<BlockRow> BlockRow::decode(std::string_view value) {
  ByteReader reader(value);
  BlockRow row{Location::read_from(reader)};
  ASSIGN(row.entry, LedgerEntry::read_from(reader));
  if (row.entry.empty()) row.salvaged_size = std::min(reader.get<uint32_t>(), kMaxBlockBytes);
  return if_finished(reader, std::move(row));
}

std::string RecordRow::encode() const {
  ByteWriter writer;
  location.write_to(writer);
  return writer.put(header.kind).put(header.size).put(header.name).put_sized(grant).take();
}

Result<RecordRow> RecordRow::decode(std::string_view value) {
  ByteReader reader(value);
  RecordRow row{Location::read_from(reader),
                {reader.get<RecordKind>(), reader.get<uint32_t>(), reader.get<Address>()},
                std::string(reader.get_sized())};
  if (row.header.size > kMaxStoragePayloadBytes) return malformed_row();
  return if_finished(reader, std::move(row));
}

std::string PackRow::encode() const {
  return ByteWriter().put(scanned_bytes).put(uint8_t{unreadable}).take();
}

Result<PackRow> PackRow::decode(std::string_view value) {
  ByteReader reader(value);
  const PackRow row{reader.get<uint64_t>(), reader.get<uint8_t>() != 0};
  return if_finished(reader, row);
}

std::string StreamRow::encode() const {
  ByteWriter writer(24 + request.size() + grant.size());
  return writer.put(sequence).put(next_count).put_sized(request).put_sized(grant).take();
}

Result<StreamRow> StreamRow::decode(std::string_view value) {
  ByteReader reader(value);
  StreamRow row{reader.get<uint64_t>(), reader.get<uint64_t>(), std::string(reader.get_sized()),
                std::string(reader.get_sized())};
  return if_finished(reader, std::move(row));
}

std::string Summary::encode() const {
  ByteWriter writer;
  writer.put(kFormatVersion).put(uint8_t{complete});
  position.write_to(writer);
  writer.put(sequence).put_sized(head_grant).put(head_digest);
  for (const uint64_t* count : counts_of(*this)) writer.put(*count);
  return writer.put_sized(seal).put(uint8_t{wants_base}).put(uint8_t{lacks_base}).take();
}

Result<Summary> Summary::decode(std::string_view value) {
  ByteReader reader(value);
  if (const auto version = reader.get<uint16_t>(); version != kFormatVersion) {
    return fail(Errc::kCorrupt, "the index has format {}", version);
  }
  Summary summary;
  summary.complete = reader.get<uint8_t>() != 0;
  summary.position = Location::read_from(reader);
  summary.sequence = reader.get<uint64_t>();
  summary.head_grant = reader.get_sized();
  summary.head_digest = reader.get<Digest>();
  for (uint64_t* count : counts_of(summary)) *count = reader.get<uint64_t>();
  summary.seal = reader.get_sized();
  summary.wants_base = reader.get<uint8_t>() != 0;
  summary.lacks_base = reader.get<uint8_t>() != 0;
  return if_finished(reader, std::move(summary));
}

}  // namespace safius::storaged
