#include "lhashd/tables.h"

namespace safius::lhashd {

// Braced lists are evaluated from left to right, so the readers below take fields in order.

void FormatRow::write_to(ByteWriter& writer) const { writer.put(version).put(site).put(server); }

FormatRow FormatRow::read_from(ByteReader& reader) {
  return {reader.get<uint16_t>(), reader.get<SiteId>(), reader.get<PublicKey>()};
}

void Tally::add(const Tally& other) {
  inodes += other.inodes;
  orphans += other.orphans;
  grants += other.grants;
}

void Tally::write_to(ByteWriter& writer) const { writer.put(inodes).put(orphans).put(grants); }

Tally Tally::read_from(ByteReader& reader) {
  return {reader.get<uint64_t>(), reader.get<uint64_t>(), reader.get<uint64_t>()};
}

void TotalsRow::write_to(ByteWriter& writer) const {
  retired.write_to(writer.put(last_mount).put(last_doubt));
}

TotalsRow TotalsRow::read_from(ByteReader& reader) {
  return {reader.get<MountId>(), reader.get<uint64_t>(), Tally::read_from(reader)};
}

void UserRow::write_to(ByteWriter& writer) const {
  writer.put(key).put(wrapping_key).put_sized(name);
}

UserRow UserRow::read_from(ByteReader& reader) {
  return {reader.get<PublicKey>(), reader.get<WrappingKey>(), std::string(reader.get_sized())};
}

void FilegroupRow::write_to(ByteWriter& writer) const {
  writer.put(kind).put(state).put(owner).put(top).put(first_rule);
  writer.put(key_epoch).put(key_commitment).put_sized(name);
}

FilegroupRow FilegroupRow::read_from(ByteReader& reader) {
  return {reader.get<uint8_t>(),     reader.get<TopState>(),         reader.get<UserId>(),
          reader.get<InodeNumber>(), reader.get<uint64_t>(),         reader.get<uint32_t>(),
          reader.get<Digest>(),      std::string(reader.get_sized())};
}

void MemberRow::write_to(ByteWriter& writer) const { writer.put(key_epoch).put_sized(wrapped_key); }

MemberRow MemberRow::read_from(ByteReader& reader) {
  return {reader.get<uint32_t>(), std::string(reader.get_sized())};
}

void InodeRow::write_to(ByteWriter& writer) const {
  writer.put(idata.address).put(idata.size).put(idata.incarnation).put(idata.filegroup);
  if (orphan_of != MountId{}) writer.put(orphan_of);
}

InodeRow InodeRow::read_from(ByteReader& reader) {
  InodeRow row;
  row.idata = {reader.get<Address>(), reader.get<uint32_t>(), reader.get<uint64_t>(),
               reader.get<FilegroupId>()};
  if (reader.remaining() > 0) row.orphan_of = reader.get<MountId>();
  return row;
}

void MountRow::write_to(ByteWriter& writer) const {
  writer.put(nonce).put(key).put(user).put(standing).put(lease_ms).put(doubt).put_sized(label);
}

MountRow MountRow::read_from(ByteReader& reader) {
  return {reader.get<Nonce>(),
          reader.get<PublicKey>(),
          reader.get<UserId>(),
          reader.get<Standing>(),
          reader.get<uint64_t>(),
          reader.get<uint64_t>(),
          std::string(reader.get_sized())};
}

void ProgressRow::write_to(ByteWriter& writer) const {
  tally.write_to(writer.put(last_txid).put(last_commit).put(next_counter));
}

ProgressRow ProgressRow::read_from(ByteReader& reader) {
  return {reader.get<uint64_t>(), reader.get<Digest>(), reader.get<uint64_t>(),
          Tally::read_from(reader)};
}

void GrantRow::write_to(ByteWriter& writer) const {
  writer.put(digest).put(previous).put_sized(grant);
}

GrantRow GrantRow::read_from(ByteReader& reader) {
  return {reader.get<Digest>(), reader.get<Digest>(), std::string(reader.get_sized())};
}

Failure damaged_row(std::string_view key) {
  return fail(Errc::kCorrupt,
              "lhashd's state is damaged: the row with key {} is missing or malformed; restore "
              "the state directory from a copy",
              to_hex(bytes_of(key)));
}

}  // namespace safius::lhashd
