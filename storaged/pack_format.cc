#include "storaged/pack_format.h"

#include <algorithm>
#include <array>

namespace safius::storaged {
namespace {

constexpr size_t kTaggedBytes = kRecordHeaderBytes - 8;

bool is_plausible(const RecordHeader& header) {
  switch (header.kind) {
    case RecordKind::kBlock:
      return header.size > 0 && header.size <= kMaxBlockBytes;
    case RecordKind::kLink:
    case RecordKind::kBasePart:
      return header.size <= kMaxStoragePayloadBytes;
    case RecordKind::kMark:
      return header.size >= Mark::kLeastBytes && header.size <= Mark::kMostBytes;
  }
  return false;
}

}  // namespace

RecordHeader RecordHeader::covering(RecordKind kind, ByteView body) {
  return {kind, static_cast<uint32_t>(body.size()), Address{sha256({body}).bytes}};
}

std::string Link::encode() const {
  ByteWriter writer(12 + receipt.encoded_bytes() + stored.size() * Location::kEncodedBytes);
  writer.put(sequence);
  receipt.write_to(writer);
  writer.put(static_cast<uint32_t>(stored.size()));
  for (const Location& location : stored) location.write_to(writer);
  return writer.take();
}

Result<Link> Link::decode(ByteView body) {
  ByteReader reader(body);
  const auto sequence = reader.get<uint64_t>();
  ASSIGN(Receipt receipt, Receipt::read_from(reader));
  std::vector<Location> stored(reader.get_count(Location::kEncodedBytes, kMaxBatchOperations));
  for (Location& location : stored) location = Location::read_from(reader);
  if (!reader.finished()) return fail(Errc::kInvalid, "link {} is malformed", sequence);
  return Link{sequence, std::move(receipt), std::move(stored)};
}

std::string Mark::encode() const {
  ByteWriter writer(kLeastBytes + head_grant.size());
  writer.put(durable).put(appended).put(compactions).put(base).put(uint8_t{stopped});
  return writer.append(head_grant).take();
}

Mark Mark::decode(ByteView body) {
  ByteReader reader(body);
  return {reader.get<uint64_t>(),     reader.get<uint64_t>(),
          reader.get<uint64_t>(),     reader.get<uint64_t>(),
          reader.get<uint8_t>() != 0, std::string(chars_of(reader.take(reader.remaining())))};
}

PackFormat::PackFormat(const SiteId& site, const Identity& server)
    : site_(site), server_(server.public_key()) {
  ByteWriter writer = start_layout(Kind::kPack, site);
  const Digest derived = sha256({writer.view(), server.signing_secret()});
  std::copy_n(derived.bytes.begin(), SipKey::kSize, key_.bytes.begin());
  writer.put(server_);
  label_ = writer.put(crc32c({writer.view()})).take();
}

Status PackFormat::check_label(ByteView bytes) const {
  ByteReader whole(bytes);
  const ByteView fields = whole.take(kLabelBytes - 4);
  if (whole.get<uint32_t>() != crc32c({fields}) || !whole.ok()) return {};
  ByteReader reader(fields);
  TRY(read_preamble(reader, Kind::kPack, site_));
  if (const auto writer = reader.get<PublicKey>(); writer != server_) {
    return fail(Errc::kDenied, "it was written with key {}; set key-file to that key's file",
                writer.hex());
  }
  return {};
}

uint64_t PackFormat::tag_of(ByteView fields, Location at) const {
  std::array<uint8_t, kTaggedBytes + Location::kEncodedBytes> input;
  auto out = std::copy(fields.begin(), fields.end(), input.begin());
  for (int shift = 56; shift >= 0; shift -= 8) *out++ = static_cast<uint8_t>(at.pack >> shift);
  for (int shift = 24; shift >= 0; shift -= 8) *out++ = static_cast<uint8_t>(at.offset >> shift);
  return siphash(key_, input);
}

void PackFormat::write_header(ByteWriter& writer, const RecordHeader& header, Location at) const {
  writer.append(kRecordMagic).put(header.kind).put(header.size).put(header.name);
  writer.put(tag_of(writer.view().last(kTaggedBytes), at));
}

std::optional<RecordHeader> PackFormat::read_header(ByteView bytes, Location at) const {
  ByteReader reader(bytes);
  reader.take(kRecordMagic.size());
  const RecordHeader header{reader.get<RecordKind>(), reader.get<uint32_t>(),
                            reader.get<Address>()};
  const auto tag = reader.get<uint64_t>();
  if (!reader.ok() || !is_plausible(header) || tag != tag_of(bytes.first(kTaggedBytes), at)) {
    return std::nullopt;
  }
  return header;
}

}  // namespace safius::storaged
