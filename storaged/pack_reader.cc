#include "storaged/pack_reader.h"

#include <algorithm>
#include <array>
#include <limits>

namespace safius::storaged {
namespace {

// One disk page, so that an unreadable one hides little else.
constexpr size_t kSearchBytes = 4 * kKiB;

}  // namespace

Status PackReader::check_owner(PackId pack) const {
  std::array<uint8_t, kLabelBytes> label;
  const size_t got = store_.read(pack, 0, label).value_or(0);
  if (const Status ours = format_.check_label(ByteView(label).first(got)); !ours) {
    return fail(ours.error(), fmt::format("pack {} is not from this store", pack));
  }
  return {};
}

std::optional<RecordHeader> PackReader::header_at(Location at) const {
  std::array<uint8_t, kRecordHeaderBytes> bytes;
  if (store_.read(at.pack, at.offset, bytes).value_or(0) != bytes.size()) return std::nullopt;
  return format_.read_header(bytes, at);
}

uint64_t PackReader::next_header(Location from, uint64_t end) const {
  std::array<uint8_t, kSearchBytes + kRecordHeaderBytes> window;
  for (uint64_t base = from.offset; base < end; base += kSearchBytes) {
    const ByteView bytes = ByteView(window).first(store_.read(from.pack, base, window).value_or(0));
    const std::string_view text = chars_of(bytes);
    for (size_t i = text.find(kRecordMagic); i < kSearchBytes; i = text.find(kRecordMagic, i + 1)) {
      const Location at{from.pack, static_cast<uint32_t>(base + i)};
      if (format_.read_header(bytes.subspan(i), at)) return std::min(base + i, end);
    }
  }
  return end;
}

Result<uint64_t> PackReader::scan(Location start, uint64_t pack_bytes, const Visitor& visit) const {
  const uint64_t end = std::min<uint64_t>(pack_bytes, std::numeric_limits<uint32_t>::max());
  uint64_t skipped = 0;
  for (uint64_t offset = std::max<uint64_t>(start.offset, kLabelBytes); offset < end;) {
    const Location at{start.pack, static_cast<uint32_t>(offset)};
    const std::optional<RecordHeader> header = header_at(at);
    if (header && offset + header->record_bytes() <= end) {
      TRY(visit(*header, at));
      offset += header->record_bytes();
    } else {
      offset = next_header(at.after(1), end);
      skipped += offset - at.offset;
    }
  }
  return skipped;
}

Result<std::optional<Buffer>> PackReader::body_at(Location at, size_t size) const {
  Buffer body(size);
  const Result<size_t> got = store_.read(at.pack, at.offset + kRecordHeaderBytes, body.span());
  if (!got && got.error().code != Errc::kNotFound) return Failure(got.error());
  if (got.value_or(0) != size) return std::nullopt;
  return body;
}

Result<std::optional<Buffer>> PackReader::checked_body(const RecordHeader& header,
                                                       Location at) const {
  ASSIGN(auto body, body_at(at, header.size));
  if (body && RecordHeader::covering(header.kind, body->view()) != header) return std::nullopt;
  return body;
}

Result<bool> PackReader::holds_block(const SiteId& site, Location at, const Address& address,
                                     uint32_t size) const {
  ASSIGN(const auto body, body_at(at, digest_bytes(size) + size));
  if (!body) return false;
  const ByteView block = body->view().last(size);
  const std::vector<Digest> digests = digest_chunks({&block, 1});
  return address_of(site, size, digests) == address &&
         std::memcmp(digests.data(), body->data(), digest_bytes(size)) == 0;
}

}  // namespace safius::storaged
