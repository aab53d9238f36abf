#include <string>
#include <vector>

#include "fs/directory.h"
#include "fs/file_type.h"
#include "fs/fuse/open_file.h"
#include "fs/fuse/operations.h"
#include "fs/fuse/request.h"
#include "fs/inode_check.h"

namespace safius::fs {
namespace {

// One reply to readdir or readdirplus. An entry's offset is its key, after 1 and 2 for the dots.
class Listing {
 public:
  Listing(Request& request, fuse_ino_t node, size_t capacity, bool is_plus)
      : request_(request),
        mount_(request.mount()),
        node_(node),
        directory_(request.inode_of(node)),
        capacity_(capacity),
        is_plus_(is_plus) {}

  Status read_names(uint64_t after) {
    ASSIGN(const Pin pin, pin_directory(mount_.manager, directory_, LockMode::kShared));
    filegroup_ = pin->filegroup();
    valid_until_ = mount_.cache.see_entries();
    if (after < 1 && !add(1, ".", {directory_, kDirectoryType})) return {};
    if (after < 2 && !add(2, "..", {mount_.names.parent_of(*pin), kDirectoryType})) return {};
    Status listed = Directory(*pin).list(after, [this](uint64_t key, std::string_view name,
                                                       Link link) { return add(key, name, link); });
    // What comes before a damaged page is still listed, and the next request meets the damage.
    if (!listed && (entries_.empty() || listed.error().code != Errc::kCorrupt)) return listed;
    return {};
  }

  // The directory is no longer pinned, since its children may come before it in the order of pins.
  // An entry is listed without attributes if its inode is gone or damaged, or if the kernel has it
  // under another name, which is for a lookup to change.
  void read_attributes() {
    if (mount_.cache.is_contended(directory_)) return;  // they could not be cached
    std::vector<Entry*> wanted;
    std::vector<InodeNumber> inodes;
    for (Entry& entry : entries_) {
      const InodeNumber inode = entry.link.inode;
      if (entry.key < KeyRange().begin || is_rename_lock(inode)) continue;
      if (mount_.cache.is_contended(inode)) continue;
      wanted.push_back(&entry);
      inodes.push_back(inode);
    }
    mount_.manager.prefetch(inodes);
    for (Entry* entry : wanted) {
      const Result<Pin> pin = pin_inode(mount_.manager, entry->link.inode, LockMode::kShared);
      if (!pin && pin.error().code == Errc::kInterrupted) return;
      // An entry that crosses shares can be judged only while its directory is pinned.
      const KernelName place{node_, entry->name};
      if (pin && (*pin)->filegroup() == filegroup_ &&
          mount_.names.check_link(directory_, filegroup_, entry->link, **pin) &&
          mount_.cache.change_for(**pin, place) == NameChange::kNone) {
        entry->sighting = mount_.cache.see_linked(**pin, directory_, request_.thread());
        mount_.cache.named(**pin, place, NameChange::kNone);
      }
    }
  }

  void reply() {
    std::string buffer(used_, '\0');
    size_t filled = 0;
    for (const Entry& entry : entries_) {
      filled += encode(buffer.data() + filled, used_ - filled, entry, describe(entry));
    }
    if (fuse_reply_buf(request_.take_handle(), buffer.data(), filled) == 0) return;
    for (const Entry& entry : entries_) {
      if (entry.sighting) mount_.cache.forget(entry.link.inode, 1);
    }
  }

 private:
  struct Entry {
    uint64_t key;
    std::string name;
    Link link;
    std::optional<Sighting> sighting;
  };

  bool add(uint64_t key, std::string_view name, Link link) {
    Entry entry{key, std::string(name), link};
    const size_t bytes = encode(nullptr, 0, entry, {});
    if (used_ + bytes > capacity_) return false;
    used_ += bytes;
    entries_.push_back(std::move(entry));
    return true;
  }

  fuse_entry_param describe(const Entry& entry) const {
    fuse_entry_param described{};
    described.attr.st_ino = raw(entry.link.inode);
    described.attr.st_mode = mode_of_link_type(entry.link.type);
    if (!entry.sighting) return described;
    described.ino = mount_.node_of(entry.link.inode);
    described.attr = entry.sighting->status;
    described.attr_timeout = seconds_of(mount_.cache.promise_attributes(*entry.sighting));
    described.entry_timeout = seconds_of(mount_.cache.promise_entry(directory_, valid_until_));
    return described;
  }

  // Returns the bytes that the entry takes, also when there is no room.
  size_t encode(char* out, size_t room, const Entry& entry,
                const fuse_entry_param& described) const {
    const char* name = entry.name.c_str();
    const auto offset = static_cast<off_t>(entry.key);
    return is_plus_
               ? fuse_add_direntry_plus(request_.handle(), out, room, name, &described, offset)
               : fuse_add_direntry(request_.handle(), out, room, name, &described.attr, offset);
  }

  Request& request_;
  MountContext& mount_;
  const fuse_ino_t node_;
  const InodeNumber directory_;
  const size_t capacity_;
  const bool is_plus_;
  FilegroupId filegroup_{};
  Instant valid_until_;
  size_t used_ = 0;
  std::vector<Entry> entries_;
};

template <bool kPlus>
Status list(Request& request, fuse_ino_t node, size_t capacity, off_t after, fuse_file_info*) {
  Listing listing(request, node, capacity, kPlus);
  TRY(listing.read_names(after));
  if (kPlus) listing.read_attributes();
  listing.reply();
  return {};
}

Status open_directory(Request& request, fuse_ino_t, fuse_file_info* info) {
  OpenFile::open_directory(request, info);
  fuse_reply_open(request.take_handle(), info);
  return {};
}

// flush() reports a loss only once, and perhaps to another process. The root stands for everything.
Status sync_directory(Request& request, fuse_ino_t node, int, fuse_file_info* info) {
  MountContext& mount = request.mount();
  TRY(mount.manager.flush());
  TRY(node == FUSE_ROOT_ID ? mount.cache.check_nothing_lost_since(OpenFile(info).number())
                           : OpenFile(info).check(mount.cache, mount.inode_of(node)));
  return request.reply_done();
}

}  // namespace

void add_listing_operations(fuse_lowlevel_ops& operations) {
  operations.opendir = serve<open_directory>;
  operations.readdir = serve<list<false>>;
  operations.readdirplus = serve<list<true>>;
  operations.fsyncdir = serve<sync_directory>;
}

}  // namespace safius::fs
