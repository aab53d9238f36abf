#include "common/os/database.h"

#include <leveldb/cache.h>
#include <leveldb/db.h>
#include <leveldb/filter_policy.h>
#include <leveldb/write_batch.h>

#include <algorithm>

#include "common/limits.h"
#include "common/os/leveldb_env.h"
#include "common/os/leveldb_log.h"
#include "common/text.h"

namespace safius {
namespace {

constexpr int kMaxOpenFiles = 256;  // each open table also keeps its index and filter in memory
constexpr size_t kTableBytes = 4 * kMiB;
constexpr int kFilterBitsPerKey = 10;

class SilentLogger final : public leveldb::Logger {
 public:
  void Logv(const char* /*format*/, std::va_list /*arguments*/) override {}
};

leveldb::Slice slice_of(std::string_view bytes) { return {bytes.data(), bytes.size()}; }
std::string_view view_of(const leveldb::Slice& slice) { return {slice.data(), slice.size()}; }

leveldb::ReadOptions verified_reads() {
  leveldb::ReadOptions options;
  options.verify_checksums = true;
  return options;
}

Failure damaged(const std::string& directory, std::string_view how) {
  return fail(Errc::kCorrupt, "the database in {} is damaged: {}", quote(directory), how);
}

Failure absent(const std::string& directory) {
  return fail(Errc::kNotFound, "there is no database in {}", quote(directory));
}

// LevelDB overlooks a missing log, and without CURRENT it would start afresh and delete the rest.
Status check_no_file_is_lost(Disk& disk, const std::string& directory) {
  ASSIGN(const auto names, disk.list(directory));
  const auto has = [&](const std::string& name) {
    return std::binary_search(names.begin(), names.end(), name);
  };
  for (const std::string& name : names) {
    if ((name.ends_with(".ldb") || name.ends_with(".log")) && !has("CURRENT")) {
      return damaged(directory, "CURRENT is missing");
    }
    if (!name.ends_with(kMarkSuffix)) continue;
    const std::string log = name.substr(0, name.size() - kMarkSuffix.size());
    if (has(log)) continue;
    ASSIGN(const uint64_t synced, read_mark(disk, fmt::format("{}/{}", directory, log)));
    if (synced > 0) return damaged(directory, quote(log) + " is missing");
  }
  return {};
}

}  // namespace

WriteBatch::WriteBatch() : batch_(std::make_unique<leveldb::WriteBatch>()) {}
WriteBatch::~WriteBatch() = default;

void WriteBatch::put(std::string_view key, std::string_view value) {
  batch_->Put(slice_of(key), slice_of(value));
}
void WriteBatch::erase(std::string_view key) { batch_->Delete(slice_of(key)); }
size_t WriteBatch::size_bytes() const { return batch_->ApproximateSize(); }

struct Database::Impl {
  Impl(Disk& disk, std::string path) : directory(std::move(path)), env(disk) {}

  Status start(const Tuning& tuning) {
    cache.reset(leveldb::NewLRUCache(tuning.cache_bytes));
    filter.reset(leveldb::NewBloomFilterPolicy(kFilterBitsPerKey));
    leveldb::Options options;
    options.env = &env;
    options.info_log = &logger;
    options.block_cache = cache.get();
    options.filter_policy = filter.get();
    options.create_if_missing = true;
    options.paranoid_checks = true;
    options.compression = leveldb::kNoCompression;
    options.write_buffer_size = tuning.write_buffer_bytes;
    options.max_open_files = kMaxOpenFiles;
    options.max_file_size = kTableBytes;
    leveldb::DB* opened = nullptr;
    const leveldb::Status status = leveldb::DB::Open(options, directory, &opened);
    db.reset(opened);
    TRY(env.health());
    return check(status);
  }

  Status check(const leveldb::Status& status) const {
    if (status.ok()) return {};
    const std::string text = printable(status.ToString());
    if (!status.IsIOError()) return damaged(directory, text);
    return fail(Errc::kIo, "the database in {} failed: {}", quote(directory), text);
  }

  std::string directory;
  std::unique_ptr<File> lock;
  LevelDbEnv env;
  SilentLogger logger;
  std::unique_ptr<leveldb::Cache> cache;
  std::unique_ptr<const leveldb::FilterPolicy> filter;
  std::unique_ptr<leveldb::DB> db;  // last, as it uses the others
};

Result<std::unique_ptr<Database>> Database::open(Disk& disk, const std::string& directory,
                                                 bool create, const Tuning& tuning) {
  if (create) TRY(disk.make_directories(directory));
  if (!create && !disk.exists(directory + "/CURRENT")) {
    if (disk.exists(directory)) TRY(check_no_file_is_lost(disk, directory));
    return absent(directory);
  }
  auto impl = std::make_unique<Impl>(disk, directory);
  ASSIGN(impl->lock, disk.open(directory + "/LOCK", OpenMode::kOpenOrCreate));
  TRY(impl->lock->try_lock());
  TRY(check_no_file_is_lost(disk, directory));
  TRY(impl->start(tuning));
  return std::unique_ptr<Database>(new Database(std::move(impl)));
}

Database::Database(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}
Database::~Database() = default;

Result<std::optional<std::string>> Database::get(std::string_view key) {
  std::string value;
  const leveldb::Status status = impl_->db->Get(verified_reads(), slice_of(key), &value);
  if (status.IsNotFound()) return std::nullopt;
  TRY(impl_->check(status));
  return value;
}

Status Database::write(WriteBatch& batch, Durability durability) {
  leveldb::WriteOptions options;
  options.sync = durability == Durability::kSynced;
  const leveldb::Status status = impl_->db->Write(options, batch.batch_.get());
  if (!status.ok()) TRY(impl_->env.health());
  return impl_->check(status);
}

Status Database::scan(std::string_view prefix, std::string_view from, const Visitor& visit) {
  return Cursor(*this).scan(prefix, from, visit);
}

Database::Cursor::Cursor(Database& database)
    : database_(database), iterator_(database.impl_->db->NewIterator(verified_reads())) {}
Database::Cursor::~Cursor() = default;

Status Database::Cursor::scan(std::string_view prefix, std::string_view from,
                              const Visitor& visit) {
  leveldb::Iterator& cursor = *iterator_;
  // An iterator steps over a damaged block, and would show the older values that the block hid.
  for (cursor.Seek(slice_of(std::max(prefix, from))); cursor.Valid() && cursor.status().ok();
       cursor.Next()) {
    const std::string_view key = view_of(cursor.key());
    if (!key.starts_with(prefix) || !visit(key, view_of(cursor.value()))) break;
  }
  return database_.impl_->check(cursor.status());
}

void Database::compact(std::string_view prefix) {
  const std::string end = std::string(prefix).append(64, '\xff');
  const leveldb::Slice first = slice_of(prefix);
  const leveldb::Slice last = slice_of(end);
  impl_->db->CompactRange(&first, prefix.empty() ? nullptr : &last);
}

}  // namespace safius
