#include "fs/restore.h"

#include <unordered_map>
#include <unordered_set>

#include "common/text.h"
#include "fs/directory.h"
#include "fs/file_type.h"
#include "fs/inode_check.h"
#include "fs/restore_steps.h"
#include "nbd_volmgr/restore_contents.h"

namespace safius {
namespace fs {
namespace {

// What a name in the live share stands for.
struct Occupant {
  enum class Kind : uint8_t { kNothing, kOurs, kOtherShare };

  Kind kind = Kind::kNothing;
  Link link;
  uint32_t links = 0;
};

// The first walk makes and fills in every name of the snapshot. It removes the other names, but
// spares those of files that the snapshot has elsewhere, so that a file that was only renamed is
// linked back and not copied. A second walk removes what was spared.
class ShareRestorer {
 public:
  ShareRestorer(VolumeManager& snapshot, const Filegroup& then, VolumeManager& live,
                const Filegroup& now, RestoredShare& report)
      : snapshot_(snapshot),
        live_(live),
        then_(then),
        now_(now),
        old_names_(snapshot, then.top),
        names_(live, now.top),
        report_(report) {}

  Status restore_tree() {
    TRY(walk());
    is_first_walk_ = false;
    return has_spared_ ? walk() : Status();
  }

  Status restore_file(const Inode& source, InodeNumber target) {
    Pin pin;
    const auto pin_target = [&]() -> Result<const Pin*> {
      pin.reset();
      ASSIGN(pin, pin_inode(live_, target, LockMode::kExclusive));
      return &pin;
    };
    ASSIGN(const bool is_rewritten,
           restore_contents(source, live_, pin_target, report_.written_bytes));
    return finish_inode(pin, source, is_rewritten);
  }

 private:
  struct Pair {
    InodeNumber source{};
    InodeNumber target{};
  };

  Status finish_inode(const Pin& target, const Inode& source, bool is_touched) {
    ASSIGN(const bool has_changed, restore_attributes(live_, target, source, is_touched));
    if (has_changed) ++report_.changed_inodes;
    return {};
  }

  Status walk() {
    std::unordered_set<InodeNumber> seen;
    for (pending_ = {{then_.top, now_.top}}; !pending_.empty();) {
      const Pair next = pending_.back();
      pending_.pop_back();
      if (!seen.insert(next.source).second) return malformed(next.source, "it has two names");
      TRY(restore_directory(next));
    }
    return {};
  }

  Status restore_directory(Pair directory) {
    const auto remove_if_added = [&](const std::string& name, Link) -> Status {
      ASSIGN(const Pin source, find_source({directory.source, name}));
      if (!source) TRY(remove_tree({directory.target, name}, is_first_walk_));
      return {};
    };
    TRY(for_each_entry(live_, directory.target, remove_if_added));
    TRY(for_each_entry(snapshot_, directory.source, [&](const std::string& name, Link link) {
      if (link.type != kDirectoryType && !is_first_walk_) return Status();
      return restore_entry(directory, name);
    }));
    ASSIGN(const Pin source, pin_directory(snapshot_, directory.source, LockMode::kShared));
    ASSIGN(const Pin target, pin_directory(live_, directory.target, LockMode::kExclusive));
    return finish_inode(target, *source, false);
  }

  // Empty unless the name is in the snapshot, and is not that of another share.
  Result<Pin> find_source(EntryName entry) {
    Result<PinnedEntry> found = old_names_.look_up(entry);
    if (!found && found.error().code == Errc::kDenied) return Pin();
    TRY(found);
    const Pin& child = found->child;
    if (child && child->filegroup() != then_.id && child->filegroup() != then_.source) return Pin();
    return std::move(found->child);
  }

  // Removes the name if its inode is damaged or gone.
  Result<Occupant> occupant_of(EntryName entry) {
    Result<PinnedEntry> found = names_.look_up(entry);
    if (!found && found.error().code == Errc::kDenied) return Occupant{Occupant::Kind::kOtherShare};
    if (!found && found.error().code == Errc::kCorrupt) {
      TRY(cut_name(live_, entry));
      ++report_.removed_names;
      return Occupant();
    }
    TRY(found);
    if (!found->child) return Occupant();
    const Inode& child = *found->child;
    return Occupant{
        child.filegroup() == now_.id ? Occupant::Kind::kOurs : Occupant::Kind::kOtherShare,
        {child.number(), link_type_of(child.attributes().mode)},
        child.attributes().links};
  }

  Result<bool> is_in_snapshot(InodeNumber inode) {
    const Result<Pin> pin = snapshot_.pin(inode, LockMode::kShared);
    if (pin) return (*pin)->filegroup() == then_.id;
    if (pin.error().code == Errc::kStale || pin.error().code == Errc::kDenied) return false;
    return Failure(pin.error());
  }

  // Returns whether the name is gone.
  Result<bool> remove_tree(EntryName top, bool may_spare) {
    struct Doomed {
      InodeNumber parent{};
      std::string name;
      bool is_emptied = false;
    };
    bool is_gone = false;
    for (std::vector<Doomed> stack{{top.directory, std::string(top.name)}}; !stack.empty();) {
      const Doomed next = std::move(stack.back());
      stack.pop_back();
      const EntryName entry{next.parent, next.name};
      ASSIGN(const Occupant occupant, occupant_of(entry));
      if (occupant.kind != Occupant::Kind::kOurs || occupant.link.type != kDirectoryType ||
          next.is_emptied) {
        ASSIGN(is_gone, remove_one(entry, occupant, may_spare));
        continue;
      }
      stack.push_back({next.parent, next.name, true});
      TRY(for_each_entry(live_, occupant.link.inode, [&](const std::string& name, Link) {
        stack.push_back({occupant.link.inode, name});
        return Status();
      }));
    }
    return is_gone;
  }

  Result<bool> remove_one(EntryName entry, const Occupant& occupant, bool may_spare) {
    if (occupant.kind != Occupant::Kind::kOurs) return occupant.kind == Occupant::Kind::kNothing;
    const bool is_directory = occupant.link.type == kDirectoryType;
    if (may_spare && !is_directory) {
      ASSIGN(const bool is_wanted, is_in_snapshot(occupant.link.inode));
      has_spared_ = has_spared_ || is_wanted;
      if (is_wanted) return false;
    }
    const Status removed = remove_name(names_, entry, is_directory);
    if (!removed && removed.error().code == Errc::kNotEmpty) return false;
    TRY(removed);
    ++report_.removed_names;
    return true;
  }

  Status restore_entry(Pair directory, const std::string& name) {
    ASSIGN(const Pin source, find_source({directory.source, name}));
    if (!source) return {};
    const EntryName entry{directory.target, name};
    const uint8_t type = link_type_of(source->attributes().mode);
    ASSIGN(Occupant occupant, occupant_of(entry));
    if (occupant.kind != Occupant::Kind::kOurs || occupant.link.type != type) {
      ASSIGN(const bool is_free, remove_tree(entry, false));
      if (!is_free) return note_conflict(name);
      occupant = {};
    }
    if (type != kDirectoryType) return restore_link(entry, *source, occupant);
    if (occupant.kind == Occupant::Kind::kNothing) {
      ASSIGN(occupant.link.inode, make_like(names_, entry, *source));
    }
    pending_.push_back({source->number(), occupant.link.inode});
    return {};
  }

  Status note_conflict(const std::string& name) {
    if (is_first_walk_ && report_.conflicts++ < kMaxListedConflicts) {
      report_.conflicting_names.push_back(printable(name));
    }
    return {};
  }

  // The live inode that is to become `source`: the very same one if it is still there, or else the
  // one under its name if no other needs that. Zero for none.
  Result<InodeNumber> choose_target(const Inode& source, const Occupant& occupant) {
    {
      const Result<Pin> same = pin_inode(live_, source.number(), LockMode::kShared);
      if (same && (*same)->filegroup() == now_.id && !(*same)->is_orphan() &&
          link_type_of((*same)->attributes().mode) == link_type_of(source.attributes().mode)) {
        return source.number();
      }
      if (!same && same.error().code != Errc::kStale && same.error().code != Errc::kDenied &&
          same.error().code != Errc::kCorrupt) {
        return Failure(same.error());
      }
    }
    if (occupant.kind == Occupant::Kind::kNothing || claimed_.contains(occupant.link.inode)) {
      return InodeNumber{};
    }
    ASSIGN(const bool is_needed, is_in_snapshot(occupant.link.inode));
    if (is_needed) return InodeNumber{};
    if (occupant.links > 1) claimed_.insert(occupant.link.inode);
    return occupant.link.inode;
  }

  // The occupant is nothing, or is ours and of the right type.
  Status restore_link(EntryName entry, const Inode& source, const Occupant& occupant) {
    const auto earlier = linked_.find(source.number());
    const bool is_first_name = earlier == linked_.end();
    ASSIGN(InodeNumber target,
           is_first_name ? choose_target(source, occupant) : Result<InodeNumber>(earlier->second));
    const bool is_in_place =
        occupant.kind == Occupant::Kind::kOurs && occupant.link.inode == target;
    if (!is_in_place) TRY(remove_one(entry, occupant, false));
    if (target == InodeNumber{}) {
      ASSIGN(target, make_like(names_, entry, source));
    } else if (!is_in_place) {
      TRY(names_.link(target, entry));
    }
    if (!is_first_name) return {};
    if (source.attributes().links > 1) linked_[source.number()] = target;
    return restore_file(source, target);
  }

  VolumeManager& snapshot_;
  VolumeManager& live_;
  const Filegroup& then_;
  const Filegroup& now_;
  const Names old_names_;
  const Names names_;
  RestoredShare& report_;
  bool is_first_walk_ = true;
  bool has_spared_ = false;
  std::vector<Pair> pending_;
  std::unordered_map<InodeNumber, InodeNumber> linked_;  // of the snapshot's files with many names
  std::unordered_set<InodeNumber> claimed_;              // live files with many names
};

Result<Filegroup> find_share(VolumeManager& manager, const std::string& name) {
  ASSIGN(Filegroup found, manager.find_filegroup(name));
  if (found.kind == FilegroupKind::kShare) return found;
  return fail(Errc::kInvalid, "{} is a volume, not a share", quote(name));
}

// A new top is its own parent until it is attached.
Result<Filegroup> find_or_make_share(VolumeManager& live, const std::string& name,
                                     const Inode& source, Codec codec, RestoredShare& report) {
  Result<Filegroup> found = find_share(live, name);
  if (found || found.error().code != Errc::kNotFound) return found;
  report.is_recreated = true;
  const auto shape_top = [&](Update& update, Inode& top) {
    Attributes& attributes = top.edit_attributes(update) = source.attributes();
    attributes.parent = top.number();
    attributes.links = S_ISDIR(attributes.mode) ? 2 : 1;
    attributes.mode &= S_IFMT | S_IRWXU;
  };
  return live.create_filegroup(name, FilegroupKind::kShare, source.record_bytes(), 0, shape_top,
                               codec);
}

struct ShareTop {
  uint32_t type = 0;
  bool has_parent = false;

  static ShareTop of(const Inode& top) {
    return {top.attributes().mode & S_IFMT, top.attributes().parent != top.number()};
  }
};

Result<RestoredShare> restore(VolumeManager& snapshot, VolumeManager& live,
                              const std::string& name) {
  RestoredShare report;
  ASSIGN(const Filegroup then, find_share(snapshot, name));
  ASSIGN(Pin source, pin_inode(snapshot, then.top, LockMode::kShared));
  const ShareTop old_top = ShareTop::of(*source);
  ASSIGN(const Filegroup now, find_or_make_share(live, name, *source, then.codec, report));
  TRY(check_is_heir(then, now));
  TRY(live.check_writable(now.id));
  if (now.source != FilegroupId{}) {
    return fail(Errc::kBusy,
                "files are still moving into {}; run `safius share create` again first",
                quote(name));
  }
  ASSIGN(const ShareTop top, pin_inode(live, now.top, LockMode::kShared).map([](const Pin& pin) {
    return ShareTop::of(*pin);
  }));
  if (top.type != old_top.type) {
    return fail(Errc::kExists, "the share {} is now another kind of file; delete it first",
                quote(name));
  }
  ShareRestorer restorer(snapshot, then, live, now, report);
  if (top.type != S_IFDIR) TRY(restorer.restore_file(*source, now.top));
  source.reset();
  if (top.type == S_IFDIR) TRY(restorer.restore_tree());
  if (old_top.has_parent && !top.has_parent) {
    ASSIGN(const bool is_attached, attach_top(snapshot, live, then.top, now.top));
    report.is_detached = !is_attached;
  }
  TRY(live.flush());
  return report;
}

}  // namespace
}  // namespace fs

Result<RestoredShare> restore_share(VolumeManager& snapshot, VolumeManager& live,
                                    const std::string& name) {
  return fs::restore(snapshot, live, name);
}

}  // namespace safius
