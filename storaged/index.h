#pragma once

#include <atomic>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "common/os/database.h"
#include "storaged/index_rows.h"

namespace safius::storaged {

using LiveBytes = std::map<PackId, uint64_t>;
using KnownPacks = std::map<PackId, PackRow>;

// What the packs say, arranged for look-up. Any number of threads may read while one writes.
class Index {
 public:
  struct Changes {
    std::vector<std::pair<std::string, std::optional<std::string>>> rows;  // no value erases
    std::map<PackId, int64_t> live_growth;
    Summary summary;
    std::map<PackId, std::optional<PackRow>> packs;
  };
  using Visitor = std::function<Status(std::string_view key, std::string_view value)>;

  // A new index has an incomplete summary.
  static Result<std::unique_ptr<Index>> open(Disk& disk, const std::string& directory,
                                             const Database::Tuning& tuning);
  // Works on any Database that is closed.
  static Status destroy(Disk& disk, const std::string& directory);

  Result<std::optional<std::string>> get(const std::string& key);
  template <typename Row>
  Result<std::optional<Row>> find(const std::string& key) {
    ASSIGN(const auto value, get(key));
    if (!value) return std::nullopt;
    Result<Row> row = Row::decode(*value);
    if (!row) return noted(row.error());
    return std::move(*row);
  }
  // Visits the rows with `prefix` as they were at the start, and `most` of them at most, which must
  // not be 0. `visit` may write.
  Status scan(const std::string& prefix, const Visitor& visit, const std::string& from = {},
              uint64_t most = std::numeric_limits<uint64_t>::max());
  Result<uint64_t> used_bytes(UserId user);

  // While write() runs, these four show its changes before get() and scan() do.
  Summary summary() const;
  LiveBytes live_bytes() const;
  KnownPacks known_packs() const;
  std::optional<PackRow> known_pack(PackId pack) const;

  // If this fails, get() and find() show the changes all the same, and later writes are refused.
  Status write(Changes changes, Durability durability);
  // Returns the space of erased rows.
  void compact() { database_->compact(); }

  // A write failed, so it must be opened again.
  bool stuck() const { return stuck_; }
  // It must be rebuilt.
  bool damaged() const { return damaged_; }

 private:
  explicit Index(std::unique_ptr<Database> database) : database_(std::move(database)) {}
  Status load();
  Failure noted(const Error& error);
  void account(Changes& changes);

  const std::unique_ptr<Database> database_;
  std::atomic<bool> stuck_ = false;
  std::atomic<bool> damaged_ = false;
  std::map<std::string, std::optional<std::string>> unwritten_;  // fixed before stuck_ is set

  mutable std::mutex mutex_;
  Summary summary_;
  LiveBytes live_bytes_;
  KnownPacks known_packs_;
};

}  // namespace safius::storaged
