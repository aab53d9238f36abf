#include "storaged/index_rows.h"

namespace safius::storaged {
namespace {

template <typename Row>
Result<Row> if_finished(const ByteReader& reader, Row row) {
  if (!reader.finished()) return fail(Errc::kCorrupt, "a row of the index is malformed");
  return row;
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

std::string LinkRow::encode() const {
  ByteWriter writer;
  location.write_to(writer);
  return writer.put(header.size).put(header.name).put_sized(grant).take();
}

Result<LinkRow> LinkRow::decode(std::string_view value) {
  ByteReader reader(value);
  LinkRow row{Location::read_from(reader),
              {RecordKind::kLink, reader.get<uint32_t>(), reader.get<Address>()},
              std::string(reader.get_sized())};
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
  ByteWriter writer(16 + request.size() + grant.size());
  return writer.put(next_count).put_sized(request).put_sized(grant).take();
}

Result<StreamRow> StreamRow::decode(std::string_view value) {
  ByteReader reader(value);
  StreamRow row{reader.get<uint64_t>(), std::string(reader.get_sized()),
                std::string(reader.get_sized())};
  return if_finished(reader, std::move(row));
}

std::string Summary::encode() const {
  ByteWriter writer;
  writer.put(kFormatVersion).put(uint8_t{complete});
  position.write_to(writer);
  writer.put(sequence).put_sized(head_grant).put(head_digest);
  writer.put(blocks).put(block_bytes).put(references).put(salvaged_blocks).put(compactions);
  return writer.take();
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
  for (uint64_t* count : {&summary.blocks, &summary.block_bytes, &summary.references,
                          &summary.salvaged_blocks, &summary.compactions}) {
    *count = reader.get<uint64_t>();
  }
  return if_finished(reader, std::move(summary));
}

}  // namespace safius::storaged
