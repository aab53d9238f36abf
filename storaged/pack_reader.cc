#include "storaged/pack_reader.h"

#include <algorithm>
#include <array>
#include <limits>

namespace safius::storaged {
namespace {

// One disk page, so that an unreadable one hides little else.
constexpr size_t kSearchBytes = 4 * kKiB;

}  // namespace

PackReader PackReader::tolerant(LossHandler on_loss) const {
  PackReader reader(store_, format_);
  reader.on_loss_ = std::move(on_loss);
  return reader;
}

Result<size_t> PackReader::read(PackId pack, uint64_t offset, MutableBytes out) const {
  for (int attempt = 1;; ++attempt) {
    Result<size_t> got = store_.read(pack, offset, out);
    if (got) return got;
    const Errc code = got.error().code;
    if (code != Errc::kNotFound) {
      if (attempt < kReadAttempts) continue;
      if (code != Errc::kIo || !on_loss_) return got;
    }
    if (on_loss_) on_loss_(pack);
    return 0;
  }
}

Result<bool> PackReader::is_readable(PackId pack, uint64_t pack_bytes) const {
  bool readable = true;
  const PackReader reader = tolerant([&](PackId) { readable = false; });
  Buffer buffer(kMiB);
  for (uint64_t offset = 0; readable && offset < pack_bytes; offset += buffer.size()) {
    TRY(reader.read(pack, offset, buffer.span()));
  }
  return readable;
}

Status PackReader::check_owner(PackId pack) const {
  std::array<uint8_t, kLabelBytes> label;
  ASSIGN(const size_t got, read(pack, 0, label));
  if (const Status ours = format_.check_label(ByteView(label).first(got)); !ours) {
    return fail(ours.error(), fmt::format("pack {} is not from this store", pack));
  }
  return {};
}

Result<std::optional<RecordHeader>> PackReader::header_at(Location at) const {
  std::array<uint8_t, kRecordHeaderBytes> bytes;
  ASSIGN(const size_t got, read(at.pack, at.offset, bytes));
  return format_.read_header(ByteView(bytes).first(got), at);
}

Result<uint64_t> PackReader::next_header(Location from, uint64_t end) const {
  std::array<uint8_t, kSearchBytes> page;
  for (uint64_t base = from.offset / kSearchBytes * kSearchBytes; base < end;
       base += kSearchBytes) {
    ASSIGN(const size_t got, read(from.pack, base, page));
    const std::string_view text = chars_of(ByteView(page).first(got));
    for (size_t i = text.find(kRecordMagic.front(), std::max<uint64_t>(from.offset, base) - base);
         i < got && base + i < end; i = text.find(kRecordMagic.front(), i + 1)) {
      // The page may end within the magic number.
      if (!kRecordMagic.starts_with(text.substr(i, kRecordMagic.size()))) continue;
      ASSIGN(const auto header, header_at({from.pack, static_cast<uint32_t>(base + i)}));
      if (header) return base + i;
    }
  }
  return end;
}

Result<uint64_t> PackReader::scan(Location start, uint64_t pack_bytes, const Visitor& visit) const {
  const uint64_t end = std::min<uint64_t>(pack_bytes, std::numeric_limits<uint32_t>::max());
  uint64_t skipped = 0;
  for (uint64_t offset = std::max<uint64_t>(start.offset, kLabelBytes); offset < end;) {
    const Location at{start.pack, static_cast<uint32_t>(offset)};
    ASSIGN(const auto header, header_at(at));
    if (header && offset + header->record_bytes() <= end) {
      TRY(visit(*header, at));
      offset += header->record_bytes();
    } else {
      ASSIGN(offset, next_header(at.after(1), end));
      skipped += offset - at.offset;
    }
  }
  return skipped;
}

Result<std::optional<Buffer>> PackReader::body_at(Location at, size_t size) const {
  Buffer body(size);
  ASSIGN(const size_t got, read(at.pack, at.offset + kRecordHeaderBytes, body.span()));
  if (got != size) return std::nullopt;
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
