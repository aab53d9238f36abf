#include <algorithm>
#include <charconv>
#include <mutex>
#include <optional>
#include <vector>

#include "common/limits.h"
#include "common/log.h"
#include "common/os/probe.h"
#include "storaged/pack_store.h"

namespace safius::storaged {
namespace {

constexpr size_t kMaxOpenPacks = 32;
constexpr size_t kNameDigits = 16;

std::optional<PackId> parse_name(std::string_view name) {
  if (name.size() < kNameDigits || name.substr(kNameDigits) != ".pack") return std::nullopt;
  PackId pack = 0;
  const char* end = name.data() + kNameDigits;
  if (std::from_chars(name.data(), end, pack).ptr != end || pack == 0) return std::nullopt;
  return pack;
}

class PackFile final : public PackWriter {
 public:
  PackFile(Disk& disk, std::string directory, std::unique_ptr<File> file)
      : disk_(disk), directory_(std::move(directory)), file_(std::move(file)) {}

  Status write_at(uint64_t offset, std::span<const ByteView> pieces) override {
    return file_->write_at(offset, pieces);
  }
  void start_writeback(uint64_t offset, uint64_t length) override {
    file_->start_writeback(offset, length);
  }
  Status sync() override {
    TRY(file_->sync());
    if (!name_is_durable_) TRY(disk_.sync_directory(directory_));
    name_is_durable_ = true;
    return {};
  }
  void discard_from(uint64_t offset) override {
    if (const Status cut = file_->truncate(offset); !cut) {
      log::warning("cannot drop a pack's failed tail: {}", cut.error().message);
    }
  }

 private:
  Disk& disk_;
  const std::string directory_;
  const std::unique_ptr<File> file_;
  bool name_is_durable_ = false;
};

class PackDirectory final : public PackStore {
 public:
  PackDirectory(Disk& disk, std::string directory)
      : disk_(disk), directory_(std::move(directory)) {}

  Result<std::map<PackId, uint64_t>> list() override {
    ASSIGN(const auto names, disk_.list(directory_));
    std::map<PackId, uint64_t> packs;
    for (const std::string& name : names) {
      const std::optional<PackId> pack = parse_name(name);
      if (!pack) continue;
      ASSIGN(const auto file, disk_.open(path_of(*pack), OpenMode::kRead));
      ASSIGN(packs[*pack], file->size());
    }
    return packs;
  }

  Result<std::unique_ptr<PackWriter>> create(PackId pack) override {
    ASSIGN(auto file, disk_.open(path_of(pack), OpenMode::kCreate));
    return std::make_unique<PackFile>(disk_, directory_, std::move(file));
  }

  Result<size_t> read(PackId pack, uint64_t offset, MutableBytes out) override {
    const auto file = reader_of(pack);
    if (file) return (*file)->read_at(offset, out);
    // Running out of descriptors or memory says nothing about the pack.
    const Error& error = file.error();
    return Failure(Error{error.code == Errc::kIo ? Errc::kUnavailable : error.code, error.message});
  }

  Status settle(PackId pack) override {
    ASSIGN(const auto file, reader_of(pack));
    TRY(file->sync());
    file->drop_cache();
    return disk_.sync_directory(directory_);
  }

  Status remove(PackId pack) override {
    if (disk_.exists(path_of(pack))) TRY(disk_.remove(path_of(pack)));
    std::shared_ptr<File> closing;  // closing a removed file is slow, so it outlives the lock
    {
      const std::lock_guard lock(mutex_);
      ++removals_;
      closing = take_reader(pack);
    }
    return disk_.sync_directory(directory_);
  }

  Result<DiskSpace> space() override { return disk_.space(directory_); }
  Status probe() override { return probe_disk(disk_, directory_ + "/probe", kChunkBytes); }

 private:
  std::string path_of(PackId pack) const { return fmt::format("{}/{:016}.pack", directory_, pack); }

  std::shared_ptr<File> take_reader(PackId pack) {
    const auto found = std::find_if(readers_.rbegin(), readers_.rend(),
                                    [&](const auto& reader) { return reader.first == pack; });
    if (found == readers_.rend()) return nullptr;
    std::shared_ptr<File> file = std::move(found->second);
    readers_.erase(std::next(found).base());
    return file;
  }

  Result<std::shared_ptr<File>> reader_of(PackId pack) {
    std::unique_lock lock(mutex_);
    std::shared_ptr<File> file = take_reader(pack);
    if (!file) {
      const uint64_t removals = removals_;
      lock.unlock();
      ASSIGN(file, disk_.open(path_of(pack), OpenMode::kRead));
      lock.lock();
      // Keeping a removed pack open would keep its space.
      if (removals != removals_) return file;
      take_reader(pack);
      if (readers_.size() == kMaxOpenPacks) readers_.erase(readers_.begin());
    }
    readers_.emplace_back(pack, file);
    return file;
  }

  Disk& disk_;
  const std::string directory_;
  std::mutex mutex_;
  std::vector<std::pair<PackId, std::shared_ptr<File>>> readers_;  // most recently used last
  uint64_t removals_ = 0;
};

}  // namespace

Result<std::unique_ptr<PackStore>> open_pack_directory(Disk& disk, const std::string& directory) {
  TRY(disk.make_directories(directory));
  return std::make_unique<PackDirectory>(disk, directory);
}

}  // namespace safius::storaged
