#include "lhashd/tables.h"

namespace safius::lhashd {

Result<std::vector<std::string>> names_under(Journal& journal, const std::string& prefix) {
  std::vector<std::string> names;
  TRY(journal.scan(prefix, prefix, [&](std::string_view key, std::string_view) {
    names.emplace_back(key.substr(prefix.size()));
    return true;
  }));
  return names;
}

// Braced lists are evaluated from left to right, so the readers below take fields in order.

void FormatRow::write_to(ByteWriter& writer) const { writer.put(version).put(site).put(server); }

FormatRow FormatRow::read_from(ByteReader& reader) {
  return {reader.get<uint16_t>(), reader.get<SiteId>(), reader.get<PublicKey>()};
}

void Tally::add(const Tally& other) {
  inodes += other.inodes;
  orphans += other.orphans;
}

void Tally::write_to(ByteWriter& writer) const { writer.put(inodes).put(orphans); }

Tally Tally::read_from(ByteReader& reader) {
  return {reader.get<uint64_t>(), reader.get<uint64_t>()};
}

void TotalsRow::write_to(ByteWriter& writer) const {
  retired.write_to(writer.put(last_mount).put(last_doubt));
}

TotalsRow TotalsRow::read_from(ByteReader& reader) {
  return {reader.get<MountId>(), reader.get<uint64_t>(), Tally::read_from(reader)};
}

void EnrolmentRow::write_to(ByteWriter& writer) const { writer.put(last_user).put(invited_users); }

EnrolmentRow EnrolmentRow::read_from(ByteReader& reader) {
  return {reader.get<UserId>(), reader.get<uint32_t>()};
}

void KeyRow::write_to(ByteWriter& writer) const {
  writer.put(role).put(state).put(user).put(kind).put(expires_seconds).put_sized(name);
}

KeyRow KeyRow::read_from(ByteReader& reader) {
  return {reader.get<Role>(),      reader.get<KeyState>(), reader.get<UserId>(),
          reader.get<PartyKind>(), reader.get<uint64_t>(), std::string(reader.get_sized())};
}

const Recipient* UserRow::find(Role role, KeyState state) const {
  for (const Recipient& recipient : recipients) {
    if (recipient.role == role && recipient.state == state) return &recipient;
  }
  return nullptr;
}

const Recipient* UserRow::find(const PublicKey& key) const {
  for (const Recipient& recipient : recipients) {
    if (recipient.key == key) return &recipient;
  }
  return nullptr;
}

void UserRow::write_to(ByteWriter& writer) const {
  writer.put_sized(name);
  for (const Recipient& one : recipients) {
    writer.put(one.key).put(one.wrapping_key).put(one.role).put(one.state);
  }
}

UserRow UserRow::read_from(ByteReader& reader) {
  UserRow row{.name = std::string(reader.get_sized())};
  while (reader.remaining() > 0) {
    row.recipients.push_back({reader.get<PublicKey>(), reader.get<WrappingKey>(),
                              reader.get<Role>(), reader.get<KeyState>()});
  }
  return row;
}

void PartyRow::write_to(ByteWriter& writer) const {
  writer.put(user).put(key).put(wrapping_key).put(invite);
}

PartyRow PartyRow::read_from(ByteReader& reader) {
  return {reader.get<UserId>(), reader.get<PublicKey>(), reader.get<WrappingKey>(),
          reader.get<PublicKey>()};
}

void FormerPartyRow::write_to(ByteWriter& writer) const {
  writer.put(user);
  for (const UserId one : disturbed) writer.put(one);
}

FormerPartyRow FormerPartyRow::read_from(ByteReader& reader) {
  FormerPartyRow row{.user = reader.get<UserId>()};
  while (reader.remaining() > 0) row.disturbed.push_back(reader.get<UserId>());
  return row;
}

void DelegationRow::write_to(ByteWriter& writer) const {
  writer.put(delegate).put_sized(delegation);
}

DelegationRow DelegationRow::read_from(ByteReader& reader) {
  return {reader.get<PublicKey>(), std::string(reader.get_sized())};
}

void IncidentRow::write_to(ByteWriter& writer) const {
  writer.put(gravity).put(seconds).put(repeats).put(key).put(user);
  writer.put_sized(user_name).put_sized(host).put_sized(what);
}

IncidentRow IncidentRow::read_from(ByteReader& reader) {
  return {reader.get<Gravity>(),
          reader.get<uint64_t>(),
          reader.get<uint64_t>(),
          reader.get<PublicKey>(),
          reader.get<UserId>(),
          std::string(reader.get_sized()),
          std::string(reader.get_sized()),
          std::string(reader.get_sized())};
}

void EditsRow::write_to(ByteWriter& writer) const {
  for (const RuleEdit& edit : edits) writer.put_sized(edit.key).put_sized(edit.value);
}

EditsRow EditsRow::read_from(ByteReader& reader) {
  EditsRow row;
  while (reader.remaining() > 0) {
    row.edits.push_back({std::string(reader.get_sized()), std::string(reader.get_sized())});
  }
  return row;
}

void FilegroupRow::write_to(ByteWriter& writer) const {
  writer.put(kind).put(state).put(owner).put(top).put(first_rule).put(key_epoch);
  writer.put(key_commitment).put(static_cast<uint8_t>(has_epoch_ended)).put(source).put(codec);
  writer.put_sized(name);
}

FilegroupRow FilegroupRow::read_from(ByteReader& reader) {
  return {reader.get<uint8_t>(),     reader.get<TopState>(),         reader.get<UserId>(),
          reader.get<InodeNumber>(), reader.get<uint64_t>(),         reader.get<uint32_t>(),
          reader.get<Digest>(),      reader.get<uint8_t>() != 0,     reader.get<FilegroupId>(),
          reader.get<uint8_t>(),     std::string(reader.get_sized())};
}

void WrapRow::write_to(ByteWriter& writer) const { writer.put(key_epoch).put_sized(wrapped_key); }

WrapRow WrapRow::read_from(ByteReader& reader) {
  return {reader.get<uint32_t>(), std::string(reader.get_sized())};
}

void EpochRow::write_to(ByteWriter& writer) const {
  writer.put(starter).put(starter_key).put(key_commitment).put(owner_key);
  writer.put_sized(owner_wrap).put_sized(earlier_key);
}

EpochRow EpochRow::read_from(ByteReader& reader) {
  return {
      reader.get<UserId>(),    reader.get<PublicKey>(),         reader.get<Digest>(),
      reader.get<PublicKey>(), std::string(reader.get_sized()), std::string(reader.get_sized())};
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
  writer.put(nonce).put(key).put(user).put(standing).put(lease_ms).put(doubt);
  writer.put(static_cast<uint8_t>(is_exposed)).put_sized(label);
}

MountRow MountRow::read_from(ByteReader& reader) {
  return {reader.get<Nonce>(),        reader.get<PublicKey>(),        reader.get<UserId>(),
          reader.get<Standing>(),     reader.get<uint64_t>(),         reader.get<uint64_t>(),
          reader.get<uint8_t>() != 0, std::string(reader.get_sized())};
}

void ProgressRow::write_to(ByteWriter& writer) const {
  writer.put(last_txid).put(last_commit).put(next_counter).put(move_rule).put(last_delivered);
  tally.write_to(writer);
}

ProgressRow ProgressRow::read_from(ByteReader& reader) {
  return {reader.get<uint64_t>(), reader.get<Digest>(),   reader.get<uint64_t>(),
          reader.get<uint64_t>(), reader.get<uint64_t>(), Tally::read_from(reader)};
}

void GrantRow::write_to(ByteWriter& writer) const {
  writer.put(digest).put(previous).put(stream).put_sized(grant);
}

GrantRow GrantRow::read_from(ByteReader& reader) {
  return {reader.get<Digest>(), reader.get<Digest>(), reader.get<Nonce>(),
          std::string(reader.get_sized())};
}

Failure damaged_row(std::string_view key) {
  return fail(Errc::kCorrupt,
              "lhashd's state is damaged: the row with key {} is missing or malformed; restore "
              "the state directory from a copy, or run `safius-admin recover`",
              to_hex(bytes_of(key)));
}

}  // namespace safius::lhashd
