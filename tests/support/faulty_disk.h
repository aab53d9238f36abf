#pragma once

#include <algorithm>
#include <cstdint>
#include <filesystem>
#include <fstream>
#include <functional>
#include <limits>
#include <map>
#include <memory>
#include <mutex>
#include <random>
#include <string>
#include <utility>
#include <vector>

#include "common/os/disk.h"

namespace safius::testing {

// Real files that can lose power, fail and fill up. Thread-safe. What is durable is tracked in
// memory and nothing is really synced, so it is quick, and suits files of a few MiB. A file that it
// meets for the first time counts as durable, and directories always do.
class FaultyDisk final : public Disk {
 public:
  enum class Action : uint8_t { kRead, kWrite, kSync, kCreate, kRemove, kRename, kSyncDirectory };
  // Runs before each action with no lock held, so it may block. Its error fails the action.
  using Hook = std::function<Status(Action, const std::string& path)>;

  void set_hook(Hook hook) {
    const std::lock_guard lock(mutex_);
    hook_ = std::move(hook);
  }
  // Runs once, with no lock held, when somebody next asks how much space there is.
  void before_next_measuring(std::function<void()> work) {
    const std::lock_guard lock(mutex_);
    before_measuring_ = std::move(work);
  }
  // Of the files that it has met. Writes past it give kNoSpace.
  void set_capacity(uint64_t bytes) {
    const std::lock_guard lock(mutex_);
    capacity_ = bytes;
  }
  // Lets `actions` more actions other than reads happen. All later ones fail.
  void cut_power_after(uint64_t actions) {
    const std::lock_guard lock(mutex_);
    actions_left_ = actions;
  }
  bool lost_power() const {
    const std::lock_guard lock(mutex_);
    return lost_power_;
  }

  // Leaves the files as a power cut might have; all must be closed. Each unsynced sector, change of
  // size and change of name survives with a chance of `survival`, in no order.
  void restore_power(double survival = 0, uint64_t seed = 0) {
    const std::lock_guard lock(mutex_);
    std::mt19937_64 random(seed);
    const auto survives = [&] { return std::bernoulli_distribution(survival)(random); };
    for (const auto& [path, node] : names_) std::filesystem::remove(path);
    for (const Renaming& renaming : renamings_) {
      if (survives()) renaming.apply(durable_names_);
    }
    for (const auto& [path, node] : durable_names_) {
      node->settle(survives);
      std::ofstream(path, std::ios::binary) << node->durable;
    }
    names_.clear();
    durable_names_.clear();
    renamings_.clear();
    actions_left_ = kNoLimit;
    lost_power_ = false;
  }
  // Takes the files as they now are for durable. Call it before changing them behind its back.
  void settle() { restore_power(1); }

  Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) override {
    const bool creates = mode >= OpenMode::kCreate && !exists(path);
    if (creates) TRY(permit(Action::kCreate, path));
    const std::lock_guard lock(mutex_);
    std::shared_ptr<Node> node = node_of(path);
    ASSIGN(auto file, real_.open(path, mode));
    if (!node) node = change_names({"", path, std::make_shared<Node>()});
    return std::make_unique<Handle>(*this, path, std::move(file), std::move(node));
  }
  Result<std::vector<std::string>> list(const std::string& path) override {
    return real_.list(path);
  }
  bool exists(const std::string& path) override { return real_.exists(path); }
  Status remove(const std::string& path) override {
    TRY(permit(Action::kRemove, path));
    const std::lock_guard lock(mutex_);
    node_of(path);
    TRY(real_.remove(path));
    change_names({path});
    return {};
  }
  Status rename(const std::string& from, const std::string& to) override {
    TRY(permit(Action::kRename, to));
    const std::lock_guard lock(mutex_);
    const std::shared_ptr<Node> node = node_of(from);
    node_of(to);
    TRY(real_.rename(from, to));
    if (node) change_names({from, to, node});
    return {};
  }
  Status make_directories(const std::string& path) override {
    std::filesystem::create_directories(path);
    return {};
  }
  Status sync_directory(const std::string& path) override {
    TRY(permit(Action::kSyncDirectory, path));
    const std::lock_guard lock(mutex_);
    std::erase_if(renamings_, [&](const Renaming& renaming) {
      const std::filesystem::path name = renaming.to.empty() ? renaming.from : renaming.to;
      if (name.parent_path() != path) return false;
      renaming.apply(durable_names_);
      return true;
    });
    return {};
  }
  Result<DiskSpace> space(const std::string& path) override {
    std::unique_lock lock(mutex_);
    if (const auto work = std::exchange(before_measuring_, {})) {
      lock.unlock();
      work();
      lock.lock();
    }
    if (capacity_ == kNoLimit) return real_.space(path);
    return DiskSpace{capacity_, free_bytes()};
  }

 private:
  static constexpr uint64_t kNoLimit = std::numeric_limits<uint64_t>::max();
  static constexpr uint64_t kSectorBytes = 512;

  struct Change {
    uint64_t offset = 0;
    std::string bytes;  // if empty, the file's size becomes `offset`
  };

  struct Node {
    std::string durable;
    std::vector<Change> unsynced;
    uint64_t size = 0;

    void settle(const std::function<bool()>& survives) {
      for (const auto& [offset, bytes] : std::exchange(unsynced, {})) {
        if (bytes.empty() && survives()) durable.resize(offset);
        for (uint64_t done = 0, count = 0; done < bytes.size(); done += count) {
          count = std::min(bytes.size() - done, kSectorBytes - (offset + done) % kSectorBytes);
          if (!survives()) continue;
          durable.resize(std::max(durable.size(), offset + done + count));
          durable.replace(offset + done, count, bytes, done, count);
        }
      }
    }
  };
  using Names = std::map<std::string, std::shared_ptr<Node>>;

  // A creation has no `from`, and a removal no `to`.
  struct Renaming {
    std::string from;
    std::string to;
    std::shared_ptr<Node> node;

    void apply(Names& names) const {
      names.erase(from);
      if (node) names[to] = node;
    }
  };

  class Handle final : public File {
   public:
    Handle(FaultyDisk& disk, std::string path, std::unique_ptr<File> file,
           std::shared_ptr<Node> node)
        : disk_(disk), path_(std::move(path)), file_(std::move(file)), node_(std::move(node)) {}

    Result<size_t> read_at(uint64_t offset, MutableBytes out) override {
      TRY(disk_.permit(Action::kRead, path_));
      return file_->read_at(offset, out);
    }
    Status write_at(uint64_t offset, std::span<const ByteView> pieces) override {
      Change write{offset};
      for (const ByteView piece : pieces) write.bytes += chars_of(piece);
      return write.bytes.empty() ? Status() : change(std::move(write));
    }
    Status sync() override {
      TRY(disk_.permit(Action::kSync, path_));
      const std::lock_guard lock(disk_.mutex_);
      node_->settle([] { return true; });
      return {};
    }
    Result<uint64_t> size() override { return file_->size(); }
    Status truncate(uint64_t bytes) override { return change({bytes}); }
    Status allocate(uint64_t offset, uint64_t length) override {
      ASSIGN(const uint64_t bytes, size());
      return change({std::max(bytes, offset + length)});
    }
    void start_writeback(uint64_t /*offset*/, uint64_t /*length*/) override {}
    void drop_cache() override {}
    Status try_lock() override { return file_->try_lock(); }

   private:
    Status change(Change next) {
      TRY(disk_.permit(Action::kWrite, path_));
      const std::lock_guard lock(disk_.mutex_);
      const ByteView bytes = bytes_of(next.bytes);
      const uint64_t end = next.offset + bytes.size();
      if (end > node_->size && end - node_->size > disk_.free_bytes()) {
        return fail(Errc::kNoSpace, "{}: the disk is full", path_);
      }
      TRY(bytes.empty() ? file_->truncate(end) : file_->write_at(next.offset, {&bytes, 1}));
      node_->size = bytes.empty() ? end : std::max(node_->size, end);
      node_->unsynced.push_back(std::move(next));
      return {};
    }

    FaultyDisk& disk_;
    const std::string path_;
    const std::unique_ptr<File> file_;
    const std::shared_ptr<Node> node_;
  };

  Status permit(Action action, const std::string& path) {
    std::unique_lock lock(mutex_);
    if (action != Action::kRead) {
      lost_power_ = actions_left_ == 0;
      if (lost_power_) return fail(Errc::kIo, "{}: the power is off", path);
      --actions_left_;
    }
    const Hook hook = hook_;
    lock.unlock();
    return hook ? hook(action, path) : Status();
  }

  std::shared_ptr<Node> node_of(const std::string& path) {
    if (const auto known = names_.find(path); known != names_.end()) return known->second;
    Result<std::string> contents = read_file(real_, path, kNoLimit / 2);
    if (!contents) return nullptr;
    auto node = std::make_shared<Node>();
    node->size = contents->size();
    node->durable = std::move(*contents);
    return names_[path] = durable_names_[path] = node;
  }

  std::shared_ptr<Node> change_names(const Renaming& renaming) {
    renaming.apply(names_);
    renamings_.push_back(renaming);
    return renaming.node;
  }

  uint64_t free_bytes() const {
    uint64_t used = 0;
    for (const auto& [path, node] : names_) used += node->size;
    return capacity_ - std::min(capacity_, used);
  }

  Disk& real_ = system_disk();
  mutable std::mutex mutex_;
  Hook hook_;
  std::function<void()> before_measuring_;
  uint64_t capacity_ = kNoLimit;
  uint64_t actions_left_ = kNoLimit;
  bool lost_power_ = false;
  Names names_;
  Names durable_names_;
  std::vector<Renaming> renamings_;  // not yet durable
};

}  // namespace safius::testing
