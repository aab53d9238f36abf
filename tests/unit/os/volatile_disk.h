#pragma once

#include <algorithm>
#include <limits>
#include <map>
#include <mutex>
#include <random>

#include "common/os/disk.h"

namespace safius::testing {

// One directory in memory, which promises no more than disk.h does.
class VolatileDisk final : public Disk {
 public:
  // Every change after the next `count` fails with kNoSpace.
  void allow_changes(int count = std::numeric_limits<int>::max()) {
    const std::lock_guard lock(mutex_);
    changes_left_ = count;
  }

  // Each unsynced sector, file size and change to the directory survives or not by chance. No file
  // may be open.
  void lose_power(std::mt19937& chance) {
    for (const Relink& relink : unsynced_relinks_) {
      if (chance() % 2 == 0) apply(relink, synced_names_);
    }
    unsynced_relinks_.clear();
    names_ = synced_names_;
    for (const auto& [path, contents] : names_) tear(*contents, chance);
  }

  Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) override {
    const std::lock_guard lock(mutex_);
    if (!names_.contains(path)) {
      if (mode == OpenMode::kRead || mode == OpenMode::kWrite) return missing(path);
      TRY(relink({"", path, std::make_shared<Contents>()}));
    } else if (mode == OpenMode::kCreate) {
      return fail(Errc::kExists, "{} exists", path);
    }
    return std::make_unique<OpenFile>(*this, names_.at(path));
  }

  Result<std::vector<std::string>> list(const std::string& directory) override {
    const std::lock_guard lock(mutex_);
    std::vector<std::string> names;
    for (const auto& [path, contents] : names_) names.push_back(path.substr(directory.size() + 1));
    return names;
  }

  bool exists(const std::string& path) override {
    const std::lock_guard lock(mutex_);
    return names_.contains(path);
  }

  Status remove(const std::string& path) override {
    const std::lock_guard lock(mutex_);
    return names_.contains(path) ? relink({path, "", nullptr}) : missing(path);
  }

  Status rename(const std::string& from, const std::string& to) override {
    const std::lock_guard lock(mutex_);
    return names_.contains(from) ? relink({from, to, names_.at(from)}) : missing(from);
  }

  Status sync_directory(const std::string& /*path*/) override {
    const std::lock_guard lock(mutex_);
    TRY(spend_change());
    synced_names_ = names_;
    unsynced_relinks_.clear();
    return {};
  }

  Status make_directories(const std::string& /*path*/) override { return {}; }
  Result<DiskSpace> space(const std::string& /*path*/) override { return DiskSpace{}; }

 private:
  struct Contents {
    std::string live;
    std::string synced;
  };
  using Names = std::map<std::string, std::shared_ptr<Contents>>;

  struct Relink {
    std::string from;
    std::string to;
    std::shared_ptr<Contents> contents;
  };

  class OpenFile final : public File {
   public:
    OpenFile(VolatileDisk& disk, std::shared_ptr<Contents> contents)
        : disk_(disk), contents_(std::move(contents)) {}

    Result<size_t> read_at(uint64_t offset, MutableBytes out) override {
      const std::lock_guard lock(disk_.mutex_);
      if (offset >= contents_->live.size()) return 0;
      return contents_->live.copy(reinterpret_cast<char*>(out.data()), out.size(), offset);
    }
    Status write_at(uint64_t offset, std::span<const ByteView> pieces) override {
      return change([&](std::string& live) {
        for (const ByteView piece : pieces) {
          live.resize(std::max(live.size(), offset + piece.size()));
          live.replace(offset, piece.size(), chars_of(piece));
          offset += piece.size();
        }
      });
    }
    Status sync() override {
      return change([&](std::string& live) { contents_->synced = live; });
    }
    Status truncate(uint64_t size) override {
      return change([&](std::string& live) { live.resize(size); });
    }
    Status allocate(uint64_t offset, uint64_t length) override {
      return change(
          [&](std::string& live) { live.resize(std::max(live.size(), offset + length)); });
    }
    Result<uint64_t> size() override {
      const std::lock_guard lock(disk_.mutex_);
      return contents_->live.size();
    }
    void start_writeback(uint64_t /*offset*/, uint64_t /*length*/) override {}
    void drop_cache() override {}
    Status try_lock() override { return {}; }

   private:
    template <typename Edit>
    Status change(Edit edit) {
      const std::lock_guard lock(disk_.mutex_);
      TRY(disk_.spend_change());
      edit(contents_->live);
      return {};
    }

    VolatileDisk& disk_;
    std::shared_ptr<Contents> contents_;
  };

  static Failure missing(const std::string& path) {
    return fail(Errc::kNotFound, "{} is missing", path);
  }

  static void apply(const Relink& relink, Names& names) {
    names.erase(relink.from);
    if (relink.contents) names[relink.to] = relink.contents;
  }

  static void tear(Contents& contents, std::mt19937& chance) {
    constexpr size_t kSectorBytes = 512;
    std::string& kept = contents.synced;
    if (chance() % 4 != 0) kept.resize(contents.live.size());
    for (size_t at = 0; at < std::min(kept.size(), contents.live.size()); at += kSectorBytes) {
      if (chance() % 3 != 0)
        contents.live.copy(&kept[at], std::min(kSectorBytes, kept.size() - at), at);
    }
    contents.live = kept;
  }

  Status spend_change() {
    if (changes_left_ == 0) return fail(Errc::kNoSpace, "the disk is full");
    --changes_left_;
    return {};
  }

  Status relink(const Relink& change) {
    TRY(spend_change());
    apply(change, names_);
    unsynced_relinks_.push_back(change);
    return {};
  }

  std::mutex mutex_;
  int changes_left_ = std::numeric_limits<int>::max();
  Names names_;
  Names synced_names_;
  std::vector<Relink> unsynced_relinks_;
};

}  // namespace safius::testing
