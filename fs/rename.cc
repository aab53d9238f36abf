#include "fs/rename.h"

#include <map>
#include <unordered_set>

#include "common/os/interrupt.h"
#include "common/text.h"
#include "fs/directory.h"
#include "fs/file_type.h"
#include "fs/inode_check.h"
#include "nbd_volmgr/backoff.h"

namespace safius::fs {
namespace {

// One of the two names, as it was first seen.
struct Side {
  EntryName entry;
  FilegroupId filegroup{};
  std::optional<Link> link;

  bool is_directory() const { return link && link->type == kDirectoryType; }
};

// One try. The names are read before the inodes can be pinned in order, so they may have changed
// by then, and the caller tries again.
class RenameAttempt {
 public:
  // `needs_rename_lock` is what earlier tries have found out.
  RenameAttempt(const Names& names, EntryName from, EntryName to, RenameMode mode,
                bool& needs_rename_lock)
      : names_(names),
        manager_(names.manager()),
        from_{from},
        to_{to},
        mode_(mode),
        needs_rename_lock_(needs_rename_lock) {}

  // Empty if a name changed.
  Result<std::optional<Renamed>> run(const Caller& caller) {
    TRY(read(from_));
    TRY(read(to_));
    if (from_.filegroup != to_.filegroup) return crosses_shares();
    const bool moves_directory = from_.is_directory() || (exchanges() && to_.is_directory());
    const bool may_loop = changes_parent() && moves_directory;
    if (may_loop || needs_rename_lock_) TRY(take_rename_lock());
    if (may_loop) TRY(look_for_loops());

    ASSIGN(const bool is_current, pin_all());
    if (!is_current) return std::nullopt;
    TRY(check_names());
    if (!rename_lock_) {
      ASSIGN(needs_rename_lock_, could_hide_from_move());
      if (needs_rename_lock_) return std::nullopt;
    }
    Renamed renamed{.moved = from_.link.value_or(Link{}).inode};
    if (exchanges()) renamed.swapped = to_.link.value_or(Link{}).inode;
    if (from_.link != to_.link) {
      TRY(check_inodes(caller));
      ASSIGN(renamed.orphan, change());
    }
    renamed.from_directory = std::move(pins_.at(from_.entry.directory));
    if (changes_parent()) renamed.to_directory = std::move(pins_.at(to_.entry.directory));
    return renamed;
  }

 private:
  bool exchanges() const { return mode_ == RenameMode::kExchange; }
  bool changes_parent() const { return from_.entry.directory != to_.entry.directory; }
  const Pin& directory(const Side& side) const { return pins_.at(side.entry.directory); }
  const Pin& child(const Side& side) const {
    return side.link ? pins_.at(side.link->inode) : no_pin_;
  }
  static Failure crosses_shares() {
    return fail(Errc::kCrossDevice, "a rename cannot cross shares; copy and delete");
  }

  // The pin is exclusive so that the lock is fetched only once.
  Status read(Side& side) const {
    ASSIGN(const Pin pin, pin_directory(manager_, side.entry.directory, LockMode::kExclusive));
    side.filegroup = pin->filegroup();
    ASSIGN(side.link, Directory(*pin).find(side.entry.name));
    return {};
  }

  // create_share() holds the lock for its last walk over the tree.
  Status take_rename_lock() {
    for (Backoff backoff(manager_.env().clock);;) {
      Result<Pin> lock = manager_.pin(rename_lock_of(from_.filegroup), LockMode::kExclusive);
      if (lock || lock.error().code != Errc::kBusy) {
        ASSIGN(rename_lock_, std::move(lock));
        return {};
      }
      TRY(backoff.pause());
    }
  }

  // Whether this could put an inode that has yet to move into the share where that walk has been.
  Result<bool> could_hide_from_move() const {
    const auto could_hide = [&](const Side& side) {
      return side.is_directory() || child(side)->filegroup() != side.filegroup;
    };
    if (!could_hide(from_) && !(exchanges() && could_hide(to_))) return false;
    ASSIGN(const Filegroup share, manager_.filegroup(from_.filegroup));
    return share.source != FilegroupId{};
  }

  // Parents change only under the rename lock, so what this finds stays true.
  Status look_for_loops() {
    if (from_.is_directory()) {
      ASSIGN(makes_loop_, contains(from_.link->inode, to_.entry.directory));
    }
    if (!makes_loop_ && exchanges() && to_.is_directory()) {
      ASSIGN(makes_loop_, contains(to_.link->inode, from_.entry.directory));
    }
    return {};
  }

  Result<bool> contains(InodeNumber ancestor, InodeNumber inode) const {
    std::unordered_set<InodeNumber> seen;
    while (inode != ancestor) {
      if (!seen.insert(inode).second) return malformed(inode, "it is its own ancestor");
      if (inode == names_.root()) return false;
      const Result<Pin> pin = pin_directory(manager_, inode, LockMode::kShared);
      if (!pin && pin.error().code == Errc::kNotDirectory) {
        return malformed(inode, "it is a parent but not a directory");
      }
      TRY(pin);
      ASSIGN(const Filegroup share, manager_.filegroup((*pin)->filegroup()));
      const bool is_ours = share.id == from_.filegroup;
      const InodeNumber parent = (*pin)->attributes().parent;
      if ((is_ours && inode == share.top) || parent == inode) return false;
      // Another share lies between two directories of ours while they move into it.
      inode = is_ours || inode == share.top ? parent : share.top;
    }
    return true;
  }

  Result<bool> pin_all() {
    for (const Side* side : {&from_, &to_}) {
      pins_[side->entry.directory];
      if (side->link) pins_[side->link->inode];
    }
    for (auto& [number, pin] : pins_) {
      const bool is_parent = number == from_.entry.directory || number == to_.entry.directory;
      Result<Pin> pinned =
          (is_parent ? pin_directory : pin_inode)(manager_, number, LockMode::kExclusive);
      if (pinned) {
        pin = std::move(*pinned);
      } else if (is_parent || pinned.error().code != Errc::kStale) {
        return Failure(pinned.error());
      }
    }
    for (const Side* side : {&from_, &to_}) {
      ASSIGN(const std::optional<Link> now, Directory(*directory(*side)).find(side->entry.name));
      if (now != side->link || directory(*side)->filegroup() != side->filegroup) return false;
      if (!now) continue;
      if (!child(*side)) {
        return malformed(side->entry.directory, "an entry names an inode that does not exist");
      }
      TRY(names_.check_link(side->entry.directory, side->filegroup, *now, *child(*side)));
    }
    return true;
  }

  Status check_names() const {
    if (!from_.link) return fail(Errc::kNotFound, "there is no {}", quote(from_.entry.name));
    if (!to_.link && exchanges()) {
      return fail(Errc::kNotFound, "there is no {}", quote(to_.entry.name));
    }
    if (to_.link && mode_ == RenameMode::kNoReplace) {
      return fail(Errc::kExists, "{} exists", quote(to_.entry.name));
    }
    if (makes_loop_) return fail(Errc::kInvalid, "a directory cannot move into itself");
    return check_accepts_entries(*directory(to_));
  }

  Status check_inodes(const Caller& caller) const {
    for (const Side* side : {&from_, &to_}) {
      if (side->link) TRY(check_sticky(*directory(*side), *child(*side), caller));
    }
    if (to_.link && !exchanges()) {
      TRY(check_removable(*child(to_), from_.is_directory()));
      // An editor that saves by renaming would end the share unawares.
      ASSIGN(const Filegroup share, manager_.filegroup(child(to_)->filegroup()));
      if (share.top == to_.link->inode) {
        return fail(Errc::kBusy, "it is the top of the share {}", quote(share.name));
      }
    }
    TRY(check_movable(from_, to_));
    return exchanges() ? check_movable(to_, from_) : Status();
  }

  Status check_movable(const Side& source, const Side& target) const {
    if (changes_parent() && source.is_directory() && !target.is_directory()) {
      return check_room_for_link(*directory(target));
    }
    return {};
  }

  Result<Orphan> change() {
    Directory source(*directory(from_));
    std::optional<Directory> other;
    Directory& target = changes_parent() ? other.emplace(*directory(to_)) : source;
    TRY(target.put(to_.entry.name, *from_.link));
    TRY(exchanges() ? source.put(from_.entry.name, *to_.link) : source.erase(from_.entry.name));
    ASSIGN(const Orphan orphan, apply(source, target));
    source.trim(manager_, directory(from_));
    return orphan;
  }

  Result<Orphan> apply(Directory& source, Directory& target) {
    const Pin& second_directory = changes_parent() ? directory(to_) : no_pin_;
    ASSIGN(Update update,
           manager_.begin_update({&directory(from_), &second_directory, &child(from_), &child(to_)},
                                 to_.link ? UpdateKind::kShrink : UpdateKind::kGrow));
    TRY(source.prepare(update));
    if (changes_parent()) TRY(target.prepare(update));

    const WallTime now = manager_.env().clock.wall_time();
    source.apply(update, now);
    if (changes_parent()) target.apply(update, now);
    record_move(update, from_, to_, now);
    if (exchanges()) record_move(update, to_, from_, now);
    if (exchanges() || !to_.link) return std::nullopt;
    return drop_link(update, *directory(to_), *child(to_), now);
  }

  void record_move(Update& update, const Side& source, const Side& target, WallTime now) const {
    Attributes& attributes = child(source)->edit_attributes(update);
    attributes.changed = now;
    // Directories have a parent, and so has a file that is the top of a share.
    if (attributes.parent == source.entry.directory) attributes.parent = target.entry.directory;
    if (!source.is_directory()) return;
    count_subdirectory(update, *directory(target), 1);
    count_subdirectory(update, *directory(source), -1);
  }

  const Names& names_;
  VolumeManager& manager_;
  Side from_;
  Side to_;
  const RenameMode mode_;
  bool& needs_rename_lock_;
  bool makes_loop_ = false;
  Pin rename_lock_;
  std::map<InodeNumber, Pin> pins_;  // empty for an inode that is gone
  const Pin no_pin_;
};

}  // namespace

Result<Renamed> rename(const Names& names, EntryName from, EntryName to, RenameMode mode,
                       const Caller& caller) {
  for (bool needs_rename_lock = false;;) {
    ASSIGN(std::optional<Renamed> renamed,
           RenameAttempt(names, from, to, mode, needs_rename_lock).run(caller));
    if (renamed) return std::move(*renamed);
    TRY(InterruptScope::check());
  }
}

}  // namespace safius::fs
