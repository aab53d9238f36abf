#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "common/os/disk.h"
#include "common/result.h"

namespace leveldb {
class Iterator;
class WriteBatch;
}  // namespace leveldb

namespace safius {

// Changes that a Database applies all together or not at all.
class WriteBatch {
 public:
  WriteBatch();
  ~WriteBatch();

  void put(std::string_view key, std::string_view value);
  void erase(std::string_view key);
  size_t size_bytes() const;

 private:
  friend class Database;
  std::unique_ptr<leveldb::WriteBatch> batch_;
};

enum class Durability : uint8_t { kLazy, kSynced };

// LevelDB on an injected Disk, with checksums verified. Thread-safe. A crash keeps a prefix of the
// writes, which includes every kSynced one. After a failed write, every write fails until the
// database is opened again. Damage is kCorrupt.
class Database {
 public:
  struct Tuning {
    size_t cache_bytes = 8 << 20;
    size_t write_buffer_bytes = 8 << 20;  // up to twice this is in memory
  };

  using Visitor = std::function<bool(std::string_view key, std::string_view value)>;

  // Sees the database as it was at construction, and must not outlive it. Many short scans in order
  // of key cost less on one cursor than on the database. Not thread-safe.
  class Cursor {
   public:
    explicit Cursor(Database& database);
    ~Cursor();
    Status scan(std::string_view prefix, std::string_view from, const Visitor& visit);

   private:
    Database& database_;
    std::unique_ptr<leveldb::Iterator> iterator_;
  };

  // kBusy if another process has it open; kNotFound if it is missing and `create` is false.
  static Result<std::unique_ptr<Database>> open(Disk& disk, const std::string& directory,
                                                bool create, const Tuning& tuning);
  ~Database();

  Result<std::optional<std::string>> get(std::string_view key);
  Status write(WriteBatch& batch, Durability durability);
  // Visits, in order, the keys that start with `prefix` and are not below `from`, until `visit`
  // returns false.
  Status scan(std::string_view prefix, std::string_view from, const Visitor& visit);
  // Returns the space of erased keys that start with `prefix`.
  void compact(std::string_view prefix = {});

 private:
  struct Impl;
  explicit Database(std::unique_ptr<Impl> impl);
  std::unique_ptr<Impl> impl_;
};

}  // namespace safius
