#include "tests/sim/world/disk.h"

#include <algorithm>
#include <cerrno>

#include "common/os/path.h"
#include "common/text.h"
#include "tests/sim/world/dice.h"
#include "tests/sim/world/plaintext.h"
#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

constexpr size_t kSectorBytes = 512;

Failure refuse(int error_number, std::string_view verb, const std::string& path) {
  return fail_errno(error_number, fmt::format("cannot {} {}", verb, quote(path)));
}

}  // namespace

class SimDisk::OpenFile final : public File {
 public:
  OpenFile(SimDisk& disk, std::string path, std::shared_ptr<Node> node)
      : disk_(disk), path_(std::move(path)), node_(std::move(node)) {}
  ~OpenFile() override {
    if (has_lock_) node_->locker = nullptr;
  }

  Result<size_t> read_at(uint64_t offset, MutableBytes out) override {
    maybe_switch();
    if (dice.one_in(disk_.faults.read_one_in)) {
      note("disk: a read fails");
      return refuse(EIO, "read", path_);
    }
    if (offset >= node_->bytes.size()) return 0;
    return node_->bytes.copy(reinterpret_cast<char*>(out.data()), out.size(), offset);
  }

  Status write_at(uint64_t offset, std::span<const ByteView> pieces) override {
    Write write{.offset = offset};
    for (const ByteView piece : pieces) write.bytes += chars_of(piece);
    check_no_plaintext(write.bytes, path_);
    return write.bytes.empty() ? Status() : disk_.write(*node_, path_, std::move(write));
  }

  Status sync() override { return disk_.sync(*node_, path_); }
  Result<uint64_t> size() override { return node_->bytes.size(); }

  Status truncate(uint64_t size) override {
    return disk_.write(*node_, path_, {.offset = size, .truncates = true});
  }

  Status allocate(uint64_t offset, uint64_t length) override {
    return offset + length <= node_->bytes.size() ? Status() : truncate(offset + length);
  }

  void start_writeback(uint64_t /*offset*/, uint64_t /*length*/) override {}

  void drop_cache() override {
    node_->bytes = node_->durable;
    for (const Write& write : node_->unsynced) apply(write, node_->bytes);
  }

  Status try_lock() override {
    if (!has_lock_ && node_->locker != nullptr && !node_->locker->is_dead) {
      return fail(Errc::kBusy, "{} is locked by another process", quote(path_));
    }
    node_->locker = &current_process();
    has_lock_ = true;
    return {};
  }

 private:
  SimDisk& disk_;
  const std::string path_;
  const std::shared_ptr<Node> node_;
  bool has_lock_ = false;
};

void SimDisk::apply(const Write& write, std::string& bytes) {
  const size_t end = write.offset + write.bytes.size();
  if (write.truncates || bytes.size() < end) bytes.resize(end);
  bytes.replace(write.offset, write.bytes.size(), write.bytes);
}

void SimDisk::apply_by_chance(Write write, std::string& bytes) {
  if (dice.one_in(3)) return tally("disk: an unsynced write is lost");
  if (write.truncates || dice.one_in(2)) return apply(write, bytes);
  tally("disk: an unsynced write is torn");
  if (dice.one_in(4)) {
    dice.fill(mutable_bytes_of(write.bytes).subspan(dice.below(write.bytes.size())));
  } else if (dice.one_in(3)) {
    write.bytes.resize(dice.below(write.bytes.size()));
  } else {
    bytes.resize(std::max(bytes.size(), write.offset + write.bytes.size()));
    for (size_t at = 0, size = 0; at < write.bytes.size(); at += size) {
      size = std::min(kSectorBytes - (write.offset + at) % kSectorBytes, write.bytes.size() - at);
      if (dice.one_in(2)) write.bytes.replace(at, size, bytes, write.offset + at, size);
    }
  }
  apply(write, bytes);
}

void SimDisk::apply(const Naming& naming, Names& names) {
  names.erase(naming.from);
  if (!naming.to.empty()) names[naming.to] = naming.node;
}

void SimDisk::step() {
  // A copy, since it may replace itself.
  if (const std::function<void()> hook = on_step) hook();
  maybe_switch();
}

void SimDisk::note_failed_sync() const {
  note("disk: a sync fails");
  if (const std::function<void()> hook = faults.on_failed_sync) hook();
}

Status SimDisk::check_change(std::string_view verb, const std::string& path) {
  step();
  if (!dice.one_in(faults.write_one_in)) return {};
  note("disk: a write fails");
  return refuse(EIO, verb, path);
}

Status SimDisk::write(Node& node, const std::string& path, Write write) {
  Status outcome = check_change("write", path);
  size_t kept = outcome ? write.bytes.size() : dice.below(write.bytes.size() + 1);
  const uint64_t end = write.offset + kept;
  if (end > node.bytes.size() && end > node.bytes.size() + free_bytes()) {
    note("disk: a write finds no room");
    outcome = refuse(ENOSPC, "write", path);
    kept -= std::min(kept, end - node.bytes.size() - free_bytes());
  }
  if (!outcome && kept == 0) return outcome;
  write.bytes.resize(kept);
  write.number = ++changes_;
  apply(write, node.bytes);
  node.unsynced.push_back(std::move(write));
  return outcome;
}

Status SimDisk::sync(Node& node, const std::string& path) {
  step();
  const uint64_t covered = changes_;
  sleep_for(dice.spread(longest_sync));
  const bool fails = dice.one_in(faults.sync_one_in);
  const auto end = std::find_if(node.unsynced.begin(), node.unsynced.end(),
                                [&](const Write& write) { return write.number > covered; });
  for (Write& write : std::span(node.unsynced.begin(), end)) {
    fails ? apply_by_chance(std::move(write), node.durable) : apply(write, node.durable);
  }
  node.unsynced.erase(node.unsynced.begin(), end);
  if (fails) note_failed_sync();
  step();
  return fails ? refuse(dice.among({EIO, ENOSPC}), "sync", path) : Status();
}

void SimDisk::name(std::string from, std::string to, std::shared_ptr<Node> node) {
  unsynced_names_.push_back({++changes_, std::move(from), std::move(to), std::move(node)});
  apply(unsynced_names_.back(), names_);
}

Result<std::unique_ptr<File>> SimDisk::open(const std::string& path, OpenMode mode) {
  const bool may_create = mode == OpenMode::kCreate || mode == OpenMode::kOpenOrCreate;
  if (may_create && !names_.contains(path)) {
    TRY(check_change("open", path));
    if (free_bytes() == 0 && dice.one_in(2)) return refuse(ENOSPC, "open", path);
  }
  if (!names_.contains(path)) {
    if (!may_create || !directories_.contains(parent_directory(path))) {
      return refuse(ENOENT, "open", path);
    }
    name("", path, std::make_shared<Node>());
  } else if (mode == OpenMode::kCreate) {
    return refuse(EEXIST, "open", path);
  }
  return std::make_unique<OpenFile>(*this, path, names_.at(path));
}

Result<std::vector<std::string>> SimDisk::list(const std::string& directory) {
  if (!directories_.contains(directory)) return refuse(ENOENT, "list", directory);
  std::set<std::string> found;
  const auto add = [&](const std::string& path) {
    if (parent_directory(path) == directory) found.insert(path.substr(path.rfind('/') + 1));
  };
  for (const auto& [path, node] : names_) add(path);
  for (const std::string& path : directories_) add(path);
  return std::vector(found.begin(), found.end());
}

bool SimDisk::exists(const std::string& path) {
  return names_.contains(path) || directories_.contains(path);
}

Status SimDisk::remove(const std::string& path) {
  TRY(check_change("remove", path));
  if (names_.contains(path)) {
    name(path, "", nullptr);
    return {};
  }
  ASSIGN(const auto inside, list(path));
  if (!inside.empty()) return refuse(ENOTEMPTY, "remove", path);
  directories_.erase(path);
  return {};
}

Status SimDisk::rename(const std::string& from, const std::string& to) {
  TRY(check_change("rename", from));
  if (!names_.contains(from)) return refuse(ENOENT, "rename", from);
  name(from, to, names_.at(from));
  return {};
}

void SimDisk::add_directories(std::string path) {
  while (directories_.insert(path).second) path = parent_directory(path);
}

Status SimDisk::make_directories(const std::string& path) {
  if (directories_.contains(path)) return {};
  TRY(check_change("make", path));
  add_directories(path);
  return {};
}

Status SimDisk::sync_directory(const std::string& path) {
  step();
  const uint64_t covered = changes_;
  sleep_for(dice.spread(longest_sync));
  if (dice.one_in(faults.sync_one_in)) {
    note_failed_sync();
    step();
    return refuse(EIO, "sync", path);
  }
  std::erase_if(unsynced_names_, [&](const Naming& naming) {
    const bool is_synced = naming.number <= covered &&
                           parent_directory(naming.to.empty() ? naming.from : naming.to) == path;
    if (is_synced) apply(naming, durable_names_);
    return is_synced;
  });
  step();
  return {};
}

uint64_t SimDisk::free_bytes() const {
  uint64_t used = 0;
  for (const auto& [path, node] : names_) used += node->bytes.size();
  return faults.is_full ? 0 : capacity_bytes - std::min(used, capacity_bytes);
}

Result<DiskSpace> SimDisk::space(const std::string& /*path*/) {
  return DiskSpace{capacity_bytes, free_bytes()};
}

void SimDisk::cut_power(Loss loss) {
  for (const Naming& naming : std::exchange(unsynced_names_, {})) {
    if (loss == Loss::kSome ? dice.one_in(2) : loss == Loss::kNone) apply(naming, durable_names_);
  }
  names_ = durable_names_;
  for (const auto& [path, node] : names_) {
    for (Write& write : std::exchange(node->unsynced, {})) {
      if (loss == Loss::kNone) apply(write, node->durable);
      if (loss == Loss::kSome) apply_by_chance(std::move(write), node->durable);
    }
    node->bytes = node->durable;
    add_directories(parent_directory(path));
  }
}

SimDisk::Image SimDisk::image() const {
  Image image;
  for (const auto& [path, node] : names_) image[path] = node->bytes;
  return image;
}

void SimDisk::restore(const Image& image) {
  names_.clear();
  unsynced_names_.clear();
  directories_ = {"/"};
  for (const auto& [path, bytes] : image) {
    names_[path] = std::make_shared<Node>(Node{bytes, bytes});
    add_directories(parent_directory(path));
  }
  durable_names_ = names_;
}

void SimDisk::tamper(const std::string& path, const std::function<void(std::string&)>& change) {
  Node& node = *names_.at(path);
  change(node.bytes);
  node.durable = node.bytes;
  node.unsynced.clear();
}

}  // namespace safius::sim
