#include "common/os/leveldb_log.h"

#include <cryptopp/crc.h>

#include <array>
#include <bit>

#include "common/codec.h"
#include "common/text.h"

namespace safius {
namespace {

// A log is a run of blocks. A record never crosses a block's end, and starts with a masked CRC-32C
// of its type and data (4 bytes), the data's length (2) and the type (1), all little-endian.
constexpr size_t kLogBlockBytes = 32768;
constexpr size_t kRecordHeaderBytes = 7;
constexpr size_t kRecordTypeOffset = 6;
constexpr uint32_t kCrcMask = 0xa282ead8;

uint32_t little_endian(ByteView bytes) {
  uint32_t value = 0;
  for (size_t i = 0; i < bytes.size(); ++i) value |= uint32_t{bytes[i]} << (8 * i);
  return value;
}

uint32_t masked_crc(ByteView bytes) {
  std::array<uint8_t, 4> crc{};
  CryptoPP::CRC32C().CalculateDigest(crc.data(), bytes.data(), bytes.size());
  return std::rotr(little_endian(crc), 15) + kCrcMask;
}

size_t intact_block_bytes(ByteView block) {
  ByteView rest = block;
  while (rest.size() >= kRecordHeaderBytes) {
    const size_t record_bytes = kRecordHeaderBytes + little_endian(rest.subspan(4, 2));
    if (record_bytes > rest.size()) break;
    const ByteView checked = rest.first(record_bytes).subspan(kRecordTypeOffset);
    if (masked_crc(checked) != little_endian(rest.first(4))) break;
    rest = rest.subspan(record_bytes);
  }
  return block.size() - rest.size();
}

Result<uint64_t> scan_records(File& log) {
  Buffer block(kLogBlockBytes);
  for (uint64_t offset = 0;; offset += kLogBlockBytes) {
    ASSIGN(const size_t count, log.read_at(offset, block.span()));
    const size_t intact = intact_block_bytes(block.view().first(count));
    const bool only_padding_left = kLogBlockBytes - intact < kRecordHeaderBytes;
    if (count < kLogBlockBytes || !only_padding_left) return offset + intact;
  }
}

}  // namespace

bool is_leveldb_log(std::string_view path) {
  const std::string_view name = path.substr(path.rfind('/') + 1);
  return name.ends_with(".log") || (name.starts_with("MANIFEST-") && !name.ends_with(kMarkSuffix));
}

std::string mark_path(const std::string& log_path) { return log_path + std::string(kMarkSuffix); }

Status write_mark(File& mark, uint64_t synced_bytes) {
  ByteWriter writer;
  writer.put(synced_bytes);
  writer.put(masked_crc(writer.view()));
  return mark.write_at(0, std::array{writer.view()});
}

Result<uint64_t> read_mark(Disk& disk, const std::string& log_path) {
  const auto mark = disk.open(mark_path(log_path), OpenMode::kRead);
  if (!mark && mark.error().code == Errc::kNotFound) return 0;
  TRY(mark);
  std::array<uint8_t, sizeof(uint64_t) + sizeof(uint32_t)> bytes{};
  TRY((*mark)->read_at(0, bytes));
  ByteReader reader(bytes);
  const auto synced_bytes = reader.get<uint64_t>();
  const bool whole = reader.get<uint32_t>() == masked_crc(ByteView(bytes).first(sizeof(uint64_t)));
  return whole ? synced_bytes : 0;
}

Result<uint64_t> intact_log_bytes(Disk& disk, const std::string& log_path) {
  ASSIGN(const auto log, disk.open(log_path, OpenMode::kRead));
  ASSIGN(const uint64_t intact, scan_records(*log));
  ASSIGN(const uint64_t synced, read_mark(disk, log_path));
  if (intact < synced) {
    return fail(Errc::kCorrupt, "{} is intact only up to byte {} of the {} that were synced",
                quote(log_path), intact, synced);
  }
  return intact;
}

}  // namespace safius
