#include "common/os/leveldb_env.h"

#include <algorithm>
#include <array>

#include "common/limits.h"
#include "common/os/leveldb_log.h"
#include "common/os/path.h"

namespace safius {
namespace {

constexpr size_t kAppendBufferBytes = 256 * kKiB;

// Never NotFound, which LevelDB would pass from a missing table to a caller as a missing key.
leveldb::Status to_leveldb(const Error& error) {
  const bool damage = error.code == Errc::kCorrupt || error.code == Errc::kNotFound;
  return damage ? leveldb::Status::Corruption(error.message)
                : leveldb::Status::IOError(error.message);
}

leveldb::Status read_into(File& file, uint64_t offset, size_t size, leveldb::Slice* out,
                          char* scratch) {
  const Result<size_t> count = file.read_at(offset, {reinterpret_cast<uint8_t*>(scratch), size});
  *out = leveldb::Slice(scratch, count.value_or(0));
  return count ? leveldb::Status() : to_leveldb(count.error());
}

// Reads a file as though it ended at `end`.
class PrefixReader final : public leveldb::SequentialFile {
 public:
  PrefixReader(std::unique_ptr<File> file, uint64_t end) : file_(std::move(file)), end_(end) {}

  leveldb::Status Read(size_t size, leveldb::Slice* out, char* scratch) override {
    leveldb::Status status =
        read_into(*file_, offset_, std::min<uint64_t>(size, end_ - offset_), out, scratch);
    offset_ += out->size();
    return status;
  }

  leveldb::Status Skip(uint64_t size) override {
    offset_ += std::min(size, end_ - offset_);
    return {};
  }

 private:
  std::unique_ptr<File> file_;
  uint64_t end_;
  uint64_t offset_ = 0;
};

class TableReader final : public leveldb::RandomAccessFile {
 public:
  explicit TableReader(std::unique_ptr<File> file) : file_(std::move(file)) {}

  leveldb::Status Read(uint64_t offset, size_t size, leveldb::Slice* out,
                       char* scratch) const override {
    return read_into(*file_, offset, size, out, scratch);
  }

 private:
  std::unique_ptr<File> file_;
};

class Appender final : public leveldb::WritableFile {
 public:
  // Only a log has a `mark`.
  Appender(LevelDbEnv& env, std::unique_ptr<File> file, std::unique_ptr<File> mark)
      : env_(env), file_(std::move(file)), mark_(std::move(mark)) {}
  // LevelDB drops a full log without closing it. A failure here stops the next write.
  ~Appender() override { Appender::Close(); }

  leveldb::Status Append(const leveldb::Slice& bytes) override {
    buffer_.append(bytes.data(), bytes.size());
    return buffer_.size() < kAppendBufferBytes ? leveldb::Status() : write_out();
  }

  // A table is flushed after every block, but nobody reads it before it is synced.
  leveldb::Status Flush() override { return mark_ ? write_out() : leveldb::Status(); }

  leveldb::Status Sync() override {
    if (leveldb::Status status = write_out(); !status.ok()) return status;
    return env_.change([&]() -> Status {
      if (synced_bytes_ == written_bytes_) return {};
      TRY(file_->sync());
      synced_bytes_ = written_bytes_;
      return mark_ ? write_mark(*mark_, synced_bytes_) : Status();
    });
  }

  // Without this sync, a synced write to the next log could outlive earlier writes to this one.
  leveldb::Status Close() override { return Sync(); }

 private:
  leveldb::Status write_out() {
    return env_.change([&]() -> Status {
      if (buffer_.empty()) return {};
      TRY(file_->write_at(written_bytes_, std::array{bytes_of(buffer_)}));
      written_bytes_ += buffer_.size();
      buffer_.clear();
      return {};
    });
  }

  LevelDbEnv& env_;
  std::unique_ptr<File> file_;
  std::unique_ptr<File> mark_;
  std::string buffer_;
  uint64_t written_bytes_ = 0;
  uint64_t synced_bytes_ = 0;
};

}  // namespace

Status LevelDbEnv::health() const {
  const std::lock_guard lock(mutex_);
  return health_;
}

leveldb::Status LevelDbEnv::note_change(const Status& outcome) {
  if (outcome) return {};
  const std::lock_guard lock(mutex_);
  if (!failed_.exchange(true)) health_ = outcome;
  return leveldb::Status::IOError(outcome.error().message);
}

leveldb::Status LevelDbEnv::NewSequentialFile(const std::string& path,
                                              leveldb::SequentialFile** out) {
  *out = nullptr;
  auto file = disk_.open(path, OpenMode::kRead);
  if (!file) return to_leveldb(file.error());
  const auto end = is_leveldb_log(path) ? intact_log_bytes(disk_, path) : (*file)->size();
  if (!end) return to_leveldb(end.error());
  *out = new PrefixReader(std::move(*file), *end);
  return {};
}

leveldb::Status LevelDbEnv::NewRandomAccessFile(const std::string& path,
                                                leveldb::RandomAccessFile** out) {
  *out = nullptr;
  auto file = disk_.open(path, OpenMode::kRead);
  if (!file) return to_leveldb(file.error());
  *out = new TableReader(std::move(*file));
  return {};
}

leveldb::Status LevelDbEnv::NewWritableFile(const std::string& path, leveldb::WritableFile** out) {
  *out = nullptr;
  return change([&]() -> Status {
    TRY(remove_if_present(path));  // a crash makes LevelDB use a number again
    ASSIGN(auto file, disk_.open(path, OpenMode::kCreate));
    std::unique_ptr<File> mark;
    if (is_leveldb_log(path)) {
      ASSIGN(mark, disk_.open(mark_path(path), OpenMode::kCreate));
    }
    TRY(disk_.sync_directory(parent_directory(path)));
    *out = new Appender(*this, std::move(file), std::move(mark));
    return {};
  });
}

leveldb::Status LevelDbEnv::NewAppendableFile(const std::string& path,
                                              leveldb::WritableFile** out) {
  *out = nullptr;
  return leveldb::Status::NotSupported("a log may end in a torn write, and is never reused", path);
}

bool LevelDbEnv::FileExists(const std::string& path) { return disk_.exists(path); }

leveldb::Status LevelDbEnv::GetChildren(const std::string& directory,
                                        std::vector<std::string>* out) {
  auto names = disk_.list(directory);
  if (!names) return to_leveldb(names.error());
  *out = std::move(*names);
  return {};
}

leveldb::Status LevelDbEnv::GetFileSize(const std::string& path, uint64_t* out) {
  const auto file = disk_.open(path, OpenMode::kRead);
  if (!file) return to_leveldb(file.error());
  const Result<uint64_t> size = (*file)->size();
  *out = size.value_or(0);
  return size ? leveldb::Status() : to_leveldb(size.error());
}

leveldb::Status LevelDbEnv::RemoveFile(const std::string& path) {
  return change([&] { return remove_if_present(path); });
}

Status LevelDbEnv::remove_if_present(const std::string& path) {
  // A mark that outlived its log would say that the log was lost.
  if (is_leveldb_log(path) && disk_.exists(mark_path(path))) {
    TRY(disk_.remove(mark_path(path)));
    TRY(disk_.sync_directory(parent_directory(path)));
  }
  return disk_.exists(path) ? disk_.remove(path) : Status();
}

leveldb::Status LevelDbEnv::RenameFile(const std::string& from, const std::string& to) {
  return change([&]() -> Status {
    TRY(disk_.rename(from, to));
    return disk_.sync_directory(parent_directory(to));
  });
}

leveldb::Status LevelDbEnv::CreateDir(const std::string& /*directory*/) { return {}; }

leveldb::Status LevelDbEnv::LockFile(const std::string& /*path*/, leveldb::FileLock** out) {
  *out = nullptr;
  return {};
}

leveldb::Status LevelDbEnv::UnlockFile(leveldb::FileLock* /*lock*/) { return {}; }

}  // namespace safius
