#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <set>

#include "common/os/disk.h"
#include "tests/sim/world/scheduler.h"

namespace safius::sim {

// What becomes of the changes that were not synced when the power goes.
enum class Loss : uint8_t { kAll, kSome, kNone };

// A disk that keeps only what common/os/disk.h promises. After a power cut each unsynced write is
// kept, lost, torn or garbage, whatever became of the others, and each unsynced change to a
// directory is kept or lost. A failed sync does the same to its writes for good, but they can still
// be read until the power goes, as in Linux.
class SimDisk final : public Disk {
 public:
  struct Faults {
    uint64_t write_one_in = 0;
    uint64_t sync_one_in = 0;
    uint64_t read_one_in = 0;
    bool is_full = false;
    std::function<void()> on_failed_sync;
  };
  using Image = std::map<std::string, std::string>;

  Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) override;
  Result<std::vector<std::string>> list(const std::string& directory) override;
  bool exists(const std::string& path) override;
  Status remove(const std::string& path) override;
  Status rename(const std::string& from, const std::string& to) override;
  Status make_directories(const std::string& path) override;
  Status sync_directory(const std::string& path) override;
  Result<DiskSpace> space(const std::string& path) override;

  // Its process must be dead.
  void cut_power(Loss loss);
  // Every file as it reads now.
  Image image() const;
  // Durably replaces everything. Its process must be dead.
  void restore(const Image& image);
  // Changes a file behind the back of those that have it open.
  void tamper(const std::string& path, const std::function<void(std::string&)>& change);

  uint64_t capacity_bytes = uint64_t{1} << 30;
  Duration longest_sync = std::chrono::milliseconds(5);
  Faults faults;
  // Runs before every change, and before and after every sync. It may kill the caller.
  std::function<void()> on_step;

 private:
  class OpenFile;

  struct Write {
    uint64_t number = 0;
    uint64_t offset = 0;
    std::string bytes;
    bool truncates = false;  // to `offset`
  };
  struct Node {
    std::string bytes;
    std::string durable;
    std::vector<Write> unsynced;
    const Process* locker = nullptr;
  };
  using Names = std::map<std::string, std::shared_ptr<Node>>;
  // Either name may be empty.
  struct Naming {
    uint64_t number = 0;
    std::string from;
    std::string to;
    std::shared_ptr<Node> node;
  };

  static void apply(const Write& write, std::string& bytes);
  static void apply_by_chance(Write write, std::string& bytes);
  static void apply(const Naming& naming, Names& names);

  void step();
  void note_failed_sync() const;
  Status check_change(std::string_view verb, const std::string& path);
  Status write(Node& node, const std::string& path, Write write);
  Status sync(Node& node, const std::string& path);
  void name(std::string from, std::string to, std::shared_ptr<Node> node);
  void add_directories(std::string path);
  uint64_t free_bytes() const;

  std::set<std::string> directories_{"/"};
  Names names_;
  Names durable_names_;
  std::vector<Naming> unsynced_names_;
  uint64_t changes_ = 0;
};

}  // namespace safius::sim
