#include "tools/fsck/surgeon.h"

#include <unistd.h>

#include "common/text.h"
#include "fs/directory.h"
#include "fs/file_type.h"

namespace safius::fsck {
namespace {

constexpr std::string_view kLostAndFound = "lost+found";
constexpr size_t kEntriesPerUpdate = 64;

Failure changed_meanwhile() { return fail(Errc::kStale, "it changed meanwhile; run this again"); }

}  // namespace

Surgeon::Surgeon(Examiner& examiner)
    : examiner_(examiner),
      parts_(examiner.fileserver),
      frees_(parts_.env, parts_.profile.credentials, parts_.lhashd.user(),
             parts_.profile.storaged) {}

Result<Update> Surgeon::begin(std::initializer_list<const Pin*> pins) {
  return parts_.transaction.begin(pins, UpdateKind::kShrink, 0);
}

// Asking for the lock with no right to it would be an incident.
Result<Pin> Surgeon::seize(const InodeRow& row, PinKind kind) {
  TRY(parts_.keyring.check_writable(row.idata.filegroup));
  ASSIGN(Pin pin, parts_.table.pin(row.number, LockMode::kExclusive, kind));
  ASSIGN(const InodeRow now, examiner_.tables.inode(row.number));
  if (now.idata != row.idata) return changed_meanwhile();
  // An earlier salvage may have left its empty stand-in in the table.
  if (kind == PinKind::kPlain && pin->is_orphan()) return changed_meanwhile();
  return pin;
}

Result<Pin> Surgeon::pin_directory(InodeNumber number, FilegroupId filegroup) {
  TRY(parts_.keyring.check_writable(filegroup));
  ASSIGN(const InodeRow row, examiner_.tables.inode(number));
  if (row.state == InodeRow::State::kHidden ||
      (row.has_idata() && row.idata.filegroup != filegroup)) {
    return fail(Errc::kCrossDevice, "directory {} is in another share", raw(number));
  }
  ASSIGN(Pin pin, parts_.table.pin(number, LockMode::kExclusive, PinKind::kPlain));
  if (pin->is_orphan() || pin->filegroup() != filegroup) return changed_meanwhile();
  if (S_ISDIR(pin->attributes().mode) && pin->record_bytes() == fs::kPageBytes) return pin;
  return fail(Errc::kNotDirectory, "inode {} is not a directory", raw(number));
}

Result<Pin> Surgeon::install(Update& update, InodeNumber number, const Idata& idata,
                             StoredInode inode) {
  TRY(parts_.keyring.keys_of(idata.filegroup));
  inode.content.stamp = update.transaction().new_stamp();
  ASSIGN(auto content,
         Content::open(parts_.reader, {number, idata.filegroup}, std::move(inode.content)));
  auto made = std::make_shared<Inode>(number, idata, std::move(content));
  made->edit_attributes(update) = inode.attributes;
  if (!inode.xattrs.empty()) made->edit_xattrs(update) = std::move(inode.xattrs);
  return parts_.table.adopt(std::move(made));
}

Status Surgeon::delete_inode(const InodeRow& row) {
  {
    ASSIGN(const Pin pin, seize(row, PinKind::kSalvage));
    ASSIGN(Update update, begin({&pin}));
    pin->make_orphan(update);
  }
  parts_.trimmer.reap(row.number, PinKind::kSalvage);
  return {};
}

Status Surgeon::rewrite(const InodeRow& row, StoredInode inode) {
  ASSIGN(Pin pin, seize(row, PinKind::kSalvage));
  ASSIGN(Update update, begin({&pin}));
  ASSIGN(const Pin replacement, install(update, row.number, row.idata, std::move(inode)));
  pin.reset();  // both pins must go while the Update keeps the lock here
  return {};
}

// A crash part of the way leaves the remaining inodes to lost+found.
Status Surgeon::refill_directory(const InodeRow& row, StoredInode inode, const Entries& entries) {
  inode.content = {.record_bytes = fs::kPageBytes};
  inode.attributes.links = 2;
  TRY(rewrite(row, std::move(inode)));
  ASSIGN(const Pin pin, pin_directory(row.number, row.idata.filegroup));
  for (auto entry = entries.begin(); entry != entries.end();) {
    fs::Directory directory(*pin);
    int subdirectories = 0;
    for (size_t i = 0; i < kEntriesPerUpdate && entry != entries.end(); ++i, ++entry) {
      ASSIGN(const std::optional<fs::Link> taken, directory.find(entry->first));
      if (taken) continue;
      TRY(directory.put(entry->first, entry->second));
      subdirectories += entry->second.type == fs::kDirectoryType ? 1 : 0;
    }
    ASSIGN(Update update, begin({&pin}));
    TRY(directory.prepare(update));
    directory.apply(update, parts_.env.clock.wall_time());
    fs::count_subdirectory(update, *pin, subdirectories);
  }
  return {};
}

Status Surgeon::edit_attributes(const InodeRow& row, const std::function<void(Attributes&)>& edit) {
  ASSIGN(const Pin pin, seize(row, PinKind::kPlain));
  ASSIGN(Update update, begin({&pin}));
  edit(pin->edit_attributes(update));
  return {};
}

Status Surgeon::remove_entry(InodeNumber directory, FilegroupId filegroup, std::string_view name,
                             fs::Link link) {
  ASSIGN(const Pin pin, pin_directory(directory, filegroup));
  fs::Directory entries(*pin);
  // find() refuses an entry that names its own directory, or no inode.
  const Result<std::optional<fs::Link>> found = entries.find(name);
  const bool is_refused = link.inode == directory || is_rename_lock(link.inode);
  if (!found && !is_refused) return Failure(found.error());
  if (found && *found != link) return changed_meanwhile();
  TRY(entries.erase(name));
  ASSIGN(Update update, begin({&pin}));
  TRY(entries.prepare(update));
  entries.apply(update, parts_.env.clock.wall_time());
  if (link.type == fs::kDirectoryType) fs::count_subdirectory(update, *pin, -1);
  return {};
}

StoredInode Surgeon::new_directory(InodeNumber parent) const {
  const WallTime now = parts_.env.clock.wall_time();
  Attributes attributes{S_IFDIR | S_IRWXU, getuid(), getgid(), 2, 0, now, now, now, parent};
  attributes.name_key = parts_.env.random.make<SipKey>();
  return {{.record_bytes = fs::kPageBytes}, attributes};
}

Result<InodeNumber> Surgeon::find_or_make_lost_and_found(const Filegroup& share) {
  ASSIGN(const Pin top, pin_directory(share.top, share.id));
  fs::Directory entries(*top);
  ASSIGN(const std::optional<fs::Link> found, entries.find(kLostAndFound));
  if (found && found->type == fs::kDirectoryType) return found->inode;
  if (found) return fail(Errc::kExists, "{} is not a directory; rename it", quote(kLostAndFound));

  const InodeNumber number = make_inode_number(parts_.lhashd.mount(), ++inodes_made_);
  TRY(entries.put(kLostAndFound, {number, fs::kDirectoryType}));
  StoredInode made = new_directory(share.top);
  made.attributes.uid = top->attributes().uid;
  made.attributes.gid = top->attributes().gid;
  ASSIGN(Update update, begin({&top}));
  TRY(entries.prepare(update));
  TRY(install(update, number, {.filegroup = share.id}, std::move(made)));
  entries.apply(update, parts_.env.clock.wall_time());
  fs::count_subdirectory(update, *top, 1);
  return number;
}

Status Surgeon::rehome(const InodeRow& row) {
  const Filegroup* const share = examiner_.find_filegroup(row.idata.filegroup);
  INVARIANT(share != nullptr);
  TRY(parts_.keyring.check_writable(share->id));
  ASSIGN(const Pin renaming,
         parts_.table.pin(rename_lock_of(share->id), LockMode::kExclusive, PinKind::kPlain));
  ASSIGN(const InodeNumber home, find_or_make_lost_and_found(*share));
  if (home == row.number) return changed_meanwhile();
  Pin child;
  if (row.number < home) {
    ASSIGN(child, seize(row, PinKind::kPlain));
  }
  ASSIGN(const Pin parent, pin_directory(home, share->id));
  if (!child) {
    ASSIGN(child, seize(row, PinKind::kPlain));
  }

  fs::Directory entries(*parent);
  const std::string name = std::to_string(raw(row.number));
  ASSIGN(const std::optional<fs::Link> taken, entries.find(name));
  if (taken) return fail(Errc::kExists, "{}/{} exists; rename it", kLostAndFound, name);
  const uint8_t type = fs::link_type_of(child->attributes().mode);
  TRY(entries.put(name, {row.number, type}));
  ASSIGN(Update update, begin({&parent, &child}));
  TRY(entries.prepare(update));
  entries.apply(update, parts_.env.clock.wall_time());
  Attributes& attributes = child->edit_attributes(update);
  if (type == fs::kDirectoryType) {
    attributes.parent = home;
    fs::count_subdirectory(update, *parent, 1);
  } else {
    attributes.links = 1;
  }
  return {};
}

Status Surgeon::free_block(const LedgerReference& reference) {
  return frees_.free_block(reference.block, reference.count);
}

Status Surgeon::settle() {
  TRY(frees_.flush());
  TRY(parts_.transaction.flush());
  return parts_.settle();
}

}  // namespace safius::fsck
