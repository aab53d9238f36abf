#include "fs/tree_move.h"

#include <map>
#include <string>
#include <vector>

#include "common/os/interrupt.h"
#include "common/text.h"
#include "fs/directory.h"
#include "fs/file_type.h"
#include "fs/inode_check.h"

namespace safius::fs {
namespace {

constexpr size_t kWalkBatchEntries = 256;
constexpr size_t kMostCensusFiles = 65536;
// A file can look linked from outside for a moment, while its names change.
constexpr int kCensusTries = 3;

enum class WalkScope : uint8_t { kDirectories, kEverything };

// A directory on the way down to where a walk is.
struct WalkLevel {
  InodeNumber directory{};
  uint64_t last_key = 0;
  bool is_listed = false;
  std::vector<std::string> names;  // of the batch that are still to visit
};

// Returns the directory to walk into, if any.
using EntryVisitor = std::function<Result<std::optional<InodeNumber>>(EntryName)>;

Status read_next_batch(VolumeManager& manager, WalkScope scope, WalkLevel& level) {
  std::vector<InodeNumber> inodes;
  level.is_listed = true;
  {
    const Result<Pin> pin = pin_directory(manager, level.directory, LockMode::kShared);
    if (!pin) return pin.error().code == Errc::kStale ? Status() : Failure(pin.error());
    TRY(Directory(**pin).list(level.last_key, [&](uint64_t key, std::string_view name, Link link) {
      level.last_key = key;
      if (scope == WalkScope::kDirectories && link.type != kDirectoryType) return true;
      level.names.emplace_back(name);
      inodes.push_back(link.inode);
      level.is_listed = inodes.size() < kWalkBatchEntries;
      return level.is_listed;
    }));
  }
  manager.prefetch(inodes);
  return {};
}

Status walk_tree(VolumeManager& manager, InodeNumber top, WalkScope scope,
                 const EntryVisitor& visit) {
  std::vector<WalkLevel> path{{top}};
  while (!path.empty()) {
    TRY(InterruptScope::check());
    WalkLevel& level = path.back();
    if (!level.names.empty()) {
      ASSIGN(const std::optional<InodeNumber> below, visit({level.directory, level.names.back()}));
      level.names.pop_back();
      if (below) path.push_back({*below});
    } else if (level.is_listed) {
      path.pop_back();
    } else {
      TRY(read_next_batch(manager, scope, level));
    }
  }
  return {};
}

// With no child if the entry has gone, or is a share that this user may not use in that mode.
Result<PinnedEntry> look_up_if_usable(const Names& names, EntryName entry, LockMode child_mode) {
  Result<PinnedEntry> found = names.look_up(entry, LockMode::kShared, child_mode);
  const bool is_skipped =
      !found && (found.error().code == Errc::kDenied || found.error().code == Errc::kStale);
  return is_skipped ? PinnedEntry() : std::move(found);
}

// Counts the names that one walk finds for files with several. When there are too many such files,
// it leaves those from some inode number up for another walk.
class LinkCensus {
 public:
  explicit LinkCensus(InodeNumber first = {}) : first_(first) {}

  // Whether all of the file's names have now been seen.
  bool count(const Inode& file, std::string_view name) {
    const uint32_t links = file.attributes().links;
    if (links == 1) return true;
    if (file.number() < first_ || (rest_ && file.number() >= *rest_)) return false;
    File& counted = files_[file.number()];
    if (counted.links != links) counted = {std::string(name), links};
    if (++counted.seen == links) {
      files_.erase(file.number());
      return true;
    }
    if (files_.size() > kMostCensusFiles) {
      rest_ = files_.rbegin()->first;
      files_.erase(*rest_);
    }
    return false;
  }

  std::optional<InodeNumber> rest() const { return rest_; }

  Status check_complete() const {
    if (files_.empty()) return {};
    const auto& [inode, file] = *files_.begin();
    return fail(Errc::kCrossDevice,
                "{} has hard links outside the tree, and a file can be in one share only; remove "
                "them (`find -inum {}` lists them) or replace the file with a copy",
                quote(file.name), raw(inode));
  }

 private:
  struct File {
    std::string name;
    uint32_t links = 0;
    uint32_t seen = 0;
  };

  InodeNumber first_;
  std::optional<InodeNumber> rest_;
  std::map<InodeNumber, File> files_;
};

Status take_census(const Names& names, InodeNumber top, FilegroupId source, LinkCensus& census) {
  const auto visit = [&](EntryName entry) -> Result<std::optional<InodeNumber>> {
    ASSIGN(const PinnedEntry found, look_up_if_usable(names, entry, LockMode::kShared));
    if (!found.child || found.child->filegroup() != source) return std::nullopt;
    if (S_ISDIR(found.child->attributes().mode)) return found.child->number();
    census.count(*found.child, entry.name);
    return std::nullopt;
  };
  return walk_tree(names.manager(), top, WalkScope::kEverything, visit);
}

// One walk that moves what it finds. An inode moves only after every directory that names it.
class MovingWalk {
 public:
  MovingWalk(const Names& names, const Filegroup& share, const std::function<void()>& on_moved)
      : names_(names), manager_(names.manager()), share_(share), on_moved_(on_moved) {}

  Status run(WalkScope scope) {
    TRY(walk_tree(manager_, share_.top, scope, [this](EntryName entry) { return visit(entry); }));
    return manager_.flush();
  }

  bool found_unmoved() const { return found_unmoved_; }
  bool moved_any() const { return moved_any_; }
  const LinkCensus& census() const { return census_; }

 private:
  bool is_unmoved(const PinnedEntry& entry) const {
    return entry.child && entry.child->filegroup() == share_.source;
  }

  Result<std::optional<InodeNumber>> visit(EntryName entry) {
    ASSIGN(PinnedEntry found, look_up_if_usable(names_, entry, LockMode::kShared));
    if (is_unmoved(found)) {
      found_unmoved_ = true;
      const bool has_other_names =
          !S_ISDIR(found.child->attributes().mode) && found.child->attributes().links > 1;
      found = {};
      // Their directories are not pinned, so the loss of those moves would go unseen.
      if (has_other_names && std::exchange(has_unflushed_directories_, false)) {
        TRY(manager_.flush());
      }
      ASSIGN(found, look_up_if_usable(names_, entry, LockMode::kExclusive));
      if (is_unmoved(found)) TRY(move(found, entry.name));
    }
    const bool is_walked = found.child && found.child->filegroup() == share_.id &&
                           S_ISDIR(found.child->attributes().mode);
    return is_walked ? std::optional(found.child->number()) : std::nullopt;
  }

  Status move(const PinnedEntry& entry, std::string_view name) {
    if (entry.directory->filegroup() != share_.id) {
      return fail(Errc::kFenced, "the move of a directory was lost");
    }
    const bool is_directory = S_ISDIR(entry.child->attributes().mode);
    if (!is_directory && !census_.count(*entry.child, name)) return {};
    ASSIGN(Update update,
           manager_.begin_update({&entry.directory, &entry.child}, UpdateKind::kShrink));
    TRY(manager_.move_inode(update, entry.child, share_.id));
    has_unflushed_directories_ = has_unflushed_directories_ || is_directory;
    moved_any_ = true;
    on_moved_();
    return {};
  }

  const Names& names_;
  VolumeManager& manager_;
  const Filegroup& share_;
  const std::function<void()>& on_moved_;
  LinkCensus census_;
  bool found_unmoved_ = false;
  bool moved_any_ = false;
  bool has_unflushed_directories_ = false;
};

// A walk takes a refusal for a share within the tree, which is true only if this passes.
Status check_source_is_writable(VolumeManager& manager, FilegroupId source) {
  TRY(manager.refresh_filegroup(source));
  return manager.check_writable(source);
}

}  // namespace

Status check_links_stay_inside(const Names& names, InodeNumber top, FilegroupId source) {
  int tries = 0;
  Pin rename_lock;
  for (std::optional first = InodeNumber{}; first;) {
    LinkCensus census(*first);
    TRY(take_census(names, top, source, census));
    if (Status complete = census.check_complete(); complete) {
      first = census.rest();
    } else if (++tries == kCensusTries) {
      return complete;
    } else if (!rename_lock) {
      // A directory that moves can take a name past the walk, so the other tries keep them still.
      ASSIGN(rename_lock, names.manager().pin(rename_lock_of(source), LockMode::kExclusive));
    }
  }
  return {};
}

Status move_tree(const Names& names, const Filegroup& share,
                 const std::function<void()>& on_moved) {
  VolumeManager& manager = names.manager();
  // Renames between moved and unmoved directories fail, so that time is kept short.
  TRY(MovingWalk(names, share, on_moved).run(WalkScope::kDirectories));
  TRY(MovingWalk(names, share, on_moved).run(WalkScope::kEverything));

  // Renames may have taken inodes past those walks. None that could does while we hold this.
  ASSIGN(const Pin rename_lock, manager.hold(rename_lock_of(share.id), LockMode::kExclusive));
  for (int fruitless = 0;;) {
    MovingWalk walk(names, share, on_moved);
    TRY(walk.run(WalkScope::kEverything));
    TRY(check_source_is_writable(manager, share.source));
    if (!walk.found_unmoved()) return manager.confirm(rename_lock);
    if (!walk.moved_any() && ++fruitless >= kCensusTries) TRY(walk.census().check_complete());
  }
}

}  // namespace safius::fs
