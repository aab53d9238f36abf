#include "lhashd/level_journal.h"

#include <mutex>

#include "common/limits.h"
#include "common/log.h"
#include "common/os/database.h"
#include "common/os/probe.h"
#include "common/text.h"

namespace safius::lhashd {
namespace {

constexpr uint64_t kReopeningSlackBytes = 256 * kKiB;

// Lets a visitor that can fail drive a scan of a Database or its Cursor.
template <typename Rows>
Status scan_rows(Rows& rows, std::string_view prefix, std::string_view from,
                 const Journal::Visitor& visit) {
  Result<bool> last = true;
  TRY(rows.scan(prefix, from, [&](std::string_view key, std::string_view value) {
    last = visit(key, value);
    return last && *last;
  }));
  TRY(last);
  return {};
}

class LevelCut final : public JournalCut {
 public:
  explicit LevelCut(Database& database) : cursor_(database) {}

  Status scan(std::string_view from, const Journal::Visitor& visit) override {
    return scan_rows(cursor_, {}, from, visit);
  }

 private:
  Database::Cursor cursor_;
};

class LevelJournal final : public LocalJournal {
 public:
  LevelJournal(std::unique_ptr<Database> database, std::string directory,
               std::function<void()> on_failure)
      : database_(std::move(database)),
        directory_(std::move(directory)),
        on_failure_(std::move(on_failure)) {}

  Result<std::optional<std::string>> get(std::string_view key) override {
    return database_->get(key);
  }

  Status scan(std::string_view prefix, std::string_view from, const Visitor& visit) override {
    return scan_rows(*database_, prefix, from, visit);
  }

  std::unique_ptr<JournalCut> cut() override { return std::make_unique<LevelCut>(*database_); }

  Status write(const Batch& batch) override { return write(batch, Durability::kSynced); }
  Status write_lazily(const Batch& batch) override { return write(batch, Durability::kLazy); }

  void give_up(const Error& cause) override {
    if (note_failure(cause)) on_failure_();
  }

  void compact(std::string_view prefix) override { database_->compact(prefix); }

  Status writable() override {
    const std::lock_guard lock(mutex_);
    return health_;
  }

 private:
  Status write(const Batch& batch, Durability durability) {
    TRY(writable());
    WriteBatch edits;
    for (const Batch::Edit& edit : batch.edits) {
      if (edit.value) {
        edits.put(edit.key, *edit.value);
      } else {
        edits.erase(edit.key);
      }
    }
    const Status written = database_->write(edits, durability);
    if (written) return {};
    give_up(written.error());
    return writable();
  }

  // Returns whether this failure is the first.
  bool note_failure(const Error& cause) {
    const std::lock_guard lock(mutex_);
    if (!health_) return false;
    health_ = fail(Errc::kUnavailable,
                   "lhashd cannot write its state ({}); make room in {} or mend its disk, and "
                   "lhashd carries on by itself",
                   cause.message, quote(directory_));
    log::error("{}", health_.error().message);
    return true;
  }

  const std::unique_ptr<Database> database_;
  const std::string directory_;
  const std::function<void()> on_failure_;
  std::mutex mutex_;
  Status health_;
};

// LevelDB turns its logs into tables, and copies its manifest, when it opens.
Result<uint64_t> bytes_to_reopen(Disk& disk, const std::string& directory) {
  ASSIGN(const auto names, disk.list(directory));
  uint64_t total = kReopeningSlackBytes;
  for (const std::string& name : names) {
    if (!name.ends_with(".log") && !name.starts_with("MANIFEST")) continue;
    ASSIGN(const auto file, disk.open(fmt::format("{}/{}", directory, name), OpenMode::kRead));
    ASSIGN(const uint64_t size, file->size());
    total += size;
  }
  return total;
}

}  // namespace

Result<std::unique_ptr<LocalJournal>> open_level_journal(Disk& disk, const std::string& directory,
                                                         bool create,
                                                         std::function<void()> on_failure) {
  if (create) TRY(disk.make_directories(directory));
  ASSIGN(auto database, Database::open(disk, directory, create, {}));
  return std::make_unique<LevelJournal>(std::move(database), directory, std::move(on_failure));
}

Status check_room_to_reopen(Disk& disk, const std::string& directory) {
  ASSIGN(uint64_t bytes, bytes_to_reopen(disk, directory));
  if (const std::string ledger = directory + "/ledger"; disk.exists(ledger)) {
    ASSIGN(const uint64_t more, bytes_to_reopen(disk, ledger));
    bytes += more;
  }
  ASSIGN(const DiskSpace space, disk.space(directory));
  if (space.free_bytes < bytes) {
    return fail(Errc::kNoSpace, "{} needs {} free", quote(directory), format_size(bytes));
  }
  return probe_disk(disk, directory + "/probe", bytes);
}

}  // namespace safius::lhashd
