#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/os/disk.h"
#include "common/result.h"

// Tells a torn log from a damaged one, which LevelDB cannot do. It refuses to open after a torn
// write that fails its checksum, yet silently drops synced records after a bad length or a zeroed
// header. So each write-ahead log and manifest has a mark beside it: a small file that says how
// much of the log has been synced. A mark is written after the sync and is not itself synced, so
// it may say too little, but never too much.
namespace safius {

inline constexpr std::string_view kMarkSuffix = ".synced";

// Whether LevelDB writes this file in its log format.
bool is_leveldb_log(std::string_view path);
std::string mark_path(const std::string& log_path);

Status write_mark(File& mark, uint64_t synced_bytes);
// 0 if the mark is missing or torn.
Result<uint64_t> read_mark(Disk& disk, const std::string& log_path);

// The length of the log's unbroken run of good records. kCorrupt if that is less than was synced.
Result<uint64_t> intact_log_bytes(Disk& disk, const std::string& log_path);

}  // namespace safius
