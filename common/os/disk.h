#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/bytes.h"
#include "common/result.h"

namespace safius {

// An open file. Thread-safe. Nothing written is durable before sync(), and a new file's name is
// not durable before Disk::sync_directory(). After a failed write or sync, the bytes since the
// last good sync are unknown, whatever a later sync says.
class File {
 public:
  virtual ~File() = default;

  // Fills `out` unless the file ends first. Returns the number of bytes read.
  virtual Result<size_t> read_at(uint64_t offset, MutableBytes out) = 0;
  // Writes all of `pieces`, one after another.
  virtual Status write_at(uint64_t offset, std::span<const ByteView> pieces) = 0;
  virtual Status sync() = 0;
  virtual Result<uint64_t> size() = 0;
  virtual Status truncate(uint64_t size) = 0;
  // Reserves disk space for a range, growing the file if need be.
  virtual Status allocate(uint64_t offset, uint64_t length) = 0;
  // A hint to start writing a range out, so that the next sync is short.
  virtual void start_writeback(uint64_t offset, uint64_t length) = 0;
  // Makes later reads of what has been synced come from the medium. What an earlier process failed
  // to sync can otherwise still be read, though it is not durable.
  virtual void drop_cache() = 0;
  // Takes an exclusive lock until the file is closed or the process ends, or fails with kBusy.
  virtual Status try_lock() = 0;
};

enum class OpenMode : uint8_t {
  kRead,
  kWrite,        // must exist
  kCreate,       // must not exist
  kOpenOrCreate  // keeps what is there
};

struct DiskSpace {
  uint64_t total_bytes = 0;
  uint64_t free_bytes = 0;
};

// Files and directories, private to the user when created. Thread-safe. Errors name the path.
class Disk {
 public:
  virtual ~Disk() = default;

  virtual Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) = 0;
  virtual Result<std::vector<std::string>> list(const std::string& directory) = 0;  // sorted names
  virtual bool exists(const std::string& path) = 0;
  virtual Status remove(const std::string& path) = 0;  // a file or an empty directory
  virtual Status rename(const std::string& from, const std::string& to) = 0;
  // Makes `path` and its missing parents, durably.
  virtual Status make_directories(const std::string& path) = 0;
  virtual Status sync_directory(const std::string& path) = 0;
  virtual Result<DiskSpace> space(const std::string& path) = 0;
};

Disk& system_disk();

// kLimit if the file is longer than `max_bytes`.
Result<std::string> read_file(Disk& disk, const std::string& path, size_t max_bytes);
// Durable on return. After a crash, `path` has its old contents or all of the new.
Status replace_file(Disk& disk, const std::string& path, std::string_view contents);

}  // namespace safius
