#include "fs/names.h"

#include "common/os/interrupt.h"
#include "common/text.h"
#include "fs/acl.h"
#include "fs/attributes.h"
#include "fs/directory.h"
#include "fs/file_type.h"
#include "fs/inode_check.h"

namespace safius::fs {
namespace {

Status check_absent(const Directory& directory, std::string_view name) {
  ASSIGN(const std::optional<Link> link, directory.find(name));
  if (link) return fail(Errc::kExists, "{} exists", quote(name));
  return {};
}

Link link_to(const Inode& inode) { return {inode.number(), link_type_of(inode.attributes().mode)}; }

Status prepare_new_entry(Update& update, Directory& directory, std::string_view name, Inode& child,
                         std::string_view contents) {
  if (!contents.empty()) TRY(child.write(update, 0, bytes_of(contents)));
  TRY(directory.put(name, link_to(child)));
  return directory.prepare(update);
}

// True only where the kernel's full check, with groups and ACLs, could not say otherwise.
bool is_plainly_allowed(const Inode& directory, const Inode& file, OpenIntent intent,
                        const Caller& caller) {
  const Attributes& attributes = file.attributes();
  if (!S_ISREG(attributes.mode) || (attributes.mode & (S_ISUID | S_ISGID)) != 0) return false;
  const uint32_t needed = (intent.reads ? 4 : 0) | (intent.writes || intent.truncates ? 2 : 0);
  const auto grants = [&](int shift) { return (attributes.mode >> shift & needed) == needed; };
  if (attributes.uid == caller.uid()) {
    if (grants(6)) return true;
  } else if ((directory.attributes().mode & S_ISVTX) != 0) {
    return false;  // the sysctl fs.protected_regular may forbid it
  } else if (grants(3) && grants(0) && !file.xattrs().contains(kAccessAcl)) {
    return true;
  }
  return caller.has(Privilege::kIgnoreModes);
}

}  // namespace

Result<PinnedEntry> Names::look_up(EntryName entry, LockMode directory_mode,
                                   LockMode child_mode) const {
  while (true) {
    ASSIGN(Pin directory, pin_directory(manager_, entry.directory, directory_mode));
    ASSIGN(const std::optional<Link> link, Directory(*directory).find(entry.name));
    if (!link) return PinnedEntry{std::move(directory), Pin()};

    if (link->inode < entry.directory) directory.reset();
    Result<Pin> child = pin_inode(manager_, link->inode, child_mode);
    if (!directory) {
      ASSIGN(directory, pin_directory(manager_, entry.directory, directory_mode));
      ASSIGN(const std::optional<Link> now, Directory(*directory).find(entry.name));
      if (now != link) {
        TRY(InterruptScope::check());
        continue;
      }
    }
    if (!child && child.error().code == Errc::kStale) {
      return malformed(entry.directory, "an entry names an inode that does not exist");
    }
    TRY(child);
    TRY(check_link(entry.directory, directory->filegroup(), *link, **child));
    return PinnedEntry{std::move(directory), std::move(*child)};
  }
}

InodeNumber Names::parent_of(const Inode& directory) const {
  return directory.number() == root_ ? root_ : directory.attributes().parent;
}

Status Names::check_link(InodeNumber directory, FilegroupId filegroup, Link link,
                         const Inode& child) const {
  if (link.inode == root_ || link.inode == directory) {
    return malformed(directory, "an entry names the root or the directory itself");
  }
  return check_child(manager_, directory, filegroup, link, child);
}

Result<PinnedEntry> Names::make(EntryName entry, const NewInode& wanted,
                                const Caller& caller) const {
  ASSIGN(Pin parent, pin_directory(manager_, entry.directory, LockMode::kExclusive));
  TRY(check_accepts_entries(*parent));
  Directory directory(*parent);
  TRY(check_absent(directory, entry.name));
  const bool is_directory = S_ISDIR(wanted.mode);
  if (is_directory) TRY(check_room_for_link(*parent));
  ASSIGN(InodeMetadata metadata, inherit_metadata(*parent, wanted, caller));
  if (is_directory) metadata.attributes.name_key = manager_.env().random.make<SipKey>();
  // As after an open, the share's codec is then current for the first write.
  if (S_ISREG(wanted.mode)) TRY(manager_.filegroup(parent->filegroup()));

  ASSIGN(Update update, manager_.begin_update({&parent}, UpdateKind::kGrow, wanted.target.size()));
  const uint32_t record_bytes = S_ISREG(wanted.mode) ? kFileRecordBytes : kPageBytes;
  ASSIGN(Pin child, manager_.create_inode(update, parent->filegroup(), record_bytes));
  const WallTime now = manager_.env().clock.wall_time();
  Attributes& attributes = child->edit_attributes(update) = metadata.attributes;
  attributes.accessed = attributes.modified = attributes.changed = now;
  if (!metadata.xattrs.empty()) child->edit_xattrs(update) = std::move(metadata.xattrs);

  if (const Status prepared =
          prepare_new_entry(update, directory, entry.name, *child, wanted.target);
      !prepared) {
    child->make_orphan(update);
    manager_.reap(child->number());
    return Failure(prepared.error());
  }
  directory.apply(update, now);
  if (is_directory) count_subdirectory(update, *parent, 1);
  return PinnedEntry{std::move(parent), std::move(child)};
}

Result<PinnedEntry> Names::make_or_open(EntryName entry, const NewInode& wanted, OpenIntent intent,
                                        const Caller& caller) const {
  while (true) {
    if (Result<PinnedEntry> made = make(entry, wanted, caller);
        made || made.error().code != Errc::kExists) {
      return made;
    }
    const LockMode mode = intent.truncates ? LockMode::kExclusive : LockMode::kShared;
    ASSIGN(PinnedEntry found, look_up(entry, LockMode::kShared, mode));
    if (!found.child) {
      TRY(InterruptScope::check());
      continue;
    }
    if (!is_plainly_allowed(*found.directory, *found.child, intent, caller)) {
      return fail(Errc::kStale, "another fileserver made {} first", quote(entry.name));
    }
    if (intent.truncates) {
      TRY(change_attributes(manager_, found.child, {.size = 0}, manager_.env().clock.wall_time()));
    }
    return found;
  }
}

Result<PinnedEntry> Names::link(InodeNumber inode, EntryName entry) const {
  if (inode == entry.directory) return fail(Errc::kNotPermitted, "a directory has one name");
  Pin child;
  if (inode < entry.directory) {
    ASSIGN(child, pin_inode(manager_, inode, LockMode::kExclusive));
  }
  ASSIGN(Pin parent, pin_directory(manager_, entry.directory, LockMode::kExclusive));
  if (!child) {
    ASSIGN(child, pin_inode(manager_, inode, LockMode::kExclusive));
  }

  TRY(check_accepts_entries(*parent));
  Directory directory(*parent);
  TRY(check_absent(directory, entry.name));
  if (child->filegroup() != parent->filegroup()) {
    return fail(Errc::kCrossDevice, "a link cannot cross shares; copy the file");
  }
  if (S_ISDIR(child->attributes().mode)) {
    return fail(Errc::kNotPermitted, "a directory has one name");
  }
  if (child->is_orphan()) return fail(Errc::kNotFound, "the file has been deleted");
  TRY(check_room_for_link(*child));
  TRY(directory.put(entry.name, link_to(*child)));

  ASSIGN(Update update, manager_.begin_update({&parent, &child}, UpdateKind::kGrow));
  TRY(directory.prepare(update));
  const WallTime now = manager_.env().clock.wall_time();
  directory.apply(update, now);
  Attributes& attributes = child->edit_attributes(update);
  ++attributes.links;
  attributes.changed = now;
  return PinnedEntry{std::move(parent), std::move(child)};
}

Result<Orphan> Names::unlink(EntryName entry, const Caller& caller) const {
  return remove(entry, false, caller);
}

Result<Orphan> Names::remove_directory(EntryName entry, const Caller& caller) const {
  return remove(entry, true, caller);
}

Result<Orphan> Names::remove(EntryName entry, bool is_directory, const Caller& caller) const {
  ASSIGN(const PinnedEntry found, look_up(entry, LockMode::kExclusive, LockMode::kExclusive));
  if (!found.child) return fail(Errc::kNotFound, "there is no {}", quote(entry.name));
  TRY(check_sticky(*found.directory, *found.child, caller));
  TRY(check_removable(*found.child, is_directory));
  Directory directory(*found.directory);
  TRY(directory.erase(entry.name));

  Orphan orphan;
  {
    ASSIGN(Update update,
           manager_.begin_update({&found.directory, &found.child}, UpdateKind::kShrink));
    TRY(directory.prepare(update));
    const WallTime now = manager_.env().clock.wall_time();
    directory.apply(update, now);
    orphan = drop_link(update, *found.directory, *found.child, now);
  }
  directory.trim(manager_, found.directory);
  return orphan;
}

Status check_accepts_entries(const Inode& directory) {
  if (directory.is_orphan()) return fail(Errc::kNotFound, "the directory has been removed");
  return {};
}

Status check_sticky(const Inode& directory, const Inode& child, const Caller& caller) {
  if ((directory.attributes().mode & S_ISVTX) == 0 || caller.uid() == directory.attributes().uid ||
      caller.uid() == child.attributes().uid || caller.has(Privilege::kIgnoreOwners)) {
    return {};
  }
  return fail(Errc::kNotPermitted, "the directory is sticky and the file is another user's");
}

Status check_removable(Inode& child, bool expects_directory) {
  if (!S_ISDIR(child.attributes().mode)) {
    if (expects_directory) return fail(Errc::kNotDirectory, "it is not a directory");
    return {};
  }
  if (!expects_directory) return fail(Errc::kIsDirectory, "it is a directory");
  ASSIGN(const bool is_empty, Directory(child).is_empty());
  if (!is_empty) return fail(Errc::kNotEmpty, "the directory is not empty");
  return {};
}

Orphan drop_link(Update& update, Inode& directory, Inode& child, WallTime now) {
  Attributes& attributes = child.edit_attributes(update);
  attributes.changed = now;
  if (S_ISDIR(attributes.mode)) {
    count_subdirectory(update, directory, -1);
    attributes.links = 0;
  } else {
    --attributes.links;
  }
  if (attributes.links > 0) return std::nullopt;
  child.make_orphan(update);
  return child.number();
}

}  // namespace safius::fs
