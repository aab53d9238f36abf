#include "fs/restore_steps.h"

#include <tuple>
#include <unordered_set>
#include <vector>

#include "common/text.h"
#include "fs/directory.h"
#include "fs/file_contents.h"
#include "fs/file_type.h"
#include "fs/inode_check.h"

namespace safius::fs {
namespace {

constexpr size_t kEntriesRestoredAtOnce = 1024;

// Whoever may write to a share may do anything in it.
class AlmightyCaller final : public Caller {
 public:
  explicit AlmightyCaller(const Attributes& owner = {}) : uid_(owner.uid), gid_(owner.gid) {}

  uint32_t uid() const override { return uid_; }
  uint32_t gid() const override { return gid_; }
  bool is_in_group(uint32_t) const override { return true; }
  bool has(Privilege) const override { return true; }

 private:
  uint32_t uid_;
  uint32_t gid_;
};

template <typename SomeAttributes>
auto restored_fields(SomeAttributes& all) {
  return std::tie(all.mode, all.uid, all.gid, all.device, all.accessed, all.modified);
}

struct PathStep {
  std::string name;
  InodeNumber source{};
};

Result<std::string> name_in(VolumeManager& manager, InodeNumber directory, InodeNumber child) {
  ASSIGN(const Pin pin, pin_directory(manager, directory, LockMode::kShared));
  std::string found;
  TRY(Directory(*pin).list(0, [&](uint64_t, std::string_view name, Link link) {
    if (link.inode == child) found = name;
    return found.empty();
  }));
  if (found.empty()) return fail(Errc::kNotFound, "inode {} has no name", raw(child));
  return found;
}

// Climbs from `source` to a directory that the live site has, and returns that. `path` gets the
// way, from the bottom up.
Result<InodeNumber> find_live_ancestor(VolumeManager& snapshot, VolumeManager& live,
                                       InodeNumber source, std::vector<PathStep>& path) {
  for (std::unordered_set<InodeNumber> seen; seen.insert(source).second;) {
    ASSIGN(Pin pin, pin_inode(snapshot, source, LockMode::kShared));
    const InodeNumber parent = pin->attributes().parent;
    pin.reset();
    ASSIGN(std::string name, name_in(snapshot, parent, source));
    path.push_back({std::move(name), source});
    const Result<Pin> present = pin_directory(live, parent, LockMode::kShared);
    if (present) return parent;
    if (present.error().code != Errc::kStale) return Failure(present.error());
    ASSIGN(pin, pin_directory(snapshot, parent, LockMode::kShared));
    ASSIGN(const Filegroup outer, snapshot.filegroup(pin->filegroup()));
    if (outer.top == parent) return live.find_filegroup(outer.name).map(&Filegroup::top);
    source = parent;
  }
  return malformed(source, "it is its own ancestor");
}

Result<InodeNumber> enter_or_make(VolumeManager& snapshot, const Names& live, InodeNumber directory,
                                  const PathStep& step) {
  {
    ASSIGN(const PinnedEntry found, live.look_up({directory, step.name}));
    if (found.child) return found.child->number();
  }
  ASSIGN(const Pin source, pin_directory(snapshot, step.source, LockMode::kShared));
  ASSIGN(const InodeNumber made, make_like(live, {directory, step.name}, *source));
  ASSIGN(const Pin target, pin_directory(live.manager(), made, LockMode::kExclusive));
  TRY(restore_attributes(live.manager(), target, *source, false));
  return made;
}

Status link_top(VolumeManager& live, EntryName entry, InodeNumber top) {
  Pin child;
  if (top < entry.directory) {
    ASSIGN(child, pin_inode(live, top, LockMode::kExclusive));
  }
  ASSIGN(const Pin parent, pin_directory(live, entry.directory, LockMode::kExclusive));
  if (!child) {
    ASSIGN(child, pin_inode(live, top, LockMode::kExclusive));
  }
  if (child->attributes().parent != top) return {};
  TRY(check_accepts_entries(*parent));
  TRY(check_room_for_link(*parent));
  Directory directory(*parent);
  ASSIGN(const std::optional<Link> taken, directory.find(entry.name));
  if (taken) return fail(Errc::kExists, "{} exists", quote(entry.name));
  const uint8_t type = link_type_of(child->attributes().mode);
  TRY(directory.put(entry.name, {top, type}));
  ASSIGN(Update update, live.begin_update({&parent, &child}, UpdateKind::kGrow));
  TRY(directory.prepare(update));
  directory.apply(update, live.env().clock.wall_time());
  if (type == kDirectoryType) count_subdirectory(update, *parent, 1);
  child->edit_attributes(update).parent = entry.directory;
  return {};
}

Status try_to_attach(VolumeManager& snapshot, VolumeManager& live, InodeNumber source,
                     InodeNumber top) {
  std::vector<PathStep> path;
  ASSIGN(InodeNumber directory, find_live_ancestor(snapshot, live, source, path));
  // As the root, the top cannot be on the way to its own parent.
  const Names names(live, top);
  for (;; path.pop_back()) {
    if (directory == top) return fail(Errc::kExists, "a share cannot be within itself");
    {
      ASSIGN(const Pin pin, pin_directory(live, directory, LockMode::kShared));
      TRY(live.check_writable(pin->filegroup()));
    }
    if (path.size() == 1) return link_top(live, {directory, path.back().name}, top);
    ASSIGN(directory, enter_or_make(snapshot, names, directory, path.back()));
  }
}

}  // namespace

Status for_each_entry(VolumeManager& manager, InodeNumber directory,
                      const std::function<Status(const std::string& name, Link link)>& visit) {
  for (uint64_t after = 0;;) {
    std::vector<std::pair<std::string, Link>> entries;
    std::vector<InodeNumber> inodes;
    {
      ASSIGN(const Pin pin, pin_directory(manager, directory, LockMode::kShared));
      TRY(Directory(*pin).list(after, [&](uint64_t key, std::string_view name, Link link) {
        after = key;
        entries.emplace_back(name, link);
        inodes.push_back(link.inode);
        return entries.size() < kEntriesRestoredAtOnce;
      }));
    }
    manager.prefetch(inodes);
    for (const auto& [name, link] : entries) TRY(visit(name, link));
    if (entries.size() < kEntriesRestoredAtOnce) return {};
  }
}

Result<InodeNumber> make_like(const Names& live, EntryName entry, const Inode& source) {
  const Attributes& attributes = source.attributes();
  std::string target;
  if (S_ISLNK(attributes.mode)) {
    ASSIGN(target, read_symlink(source));
  }
  const NewInode wanted{
      .mode = attributes.mode & (S_IFMT | S_IRWXU), .device = attributes.device, .target = target};
  ASSIGN(const PinnedEntry made, live.make(entry, wanted, AlmightyCaller(attributes)));
  return made.child->number();
}

Result<bool> restore_attributes(VolumeManager& live, const Pin& target, const Inode& source,
                                bool is_touched) {
  const bool has_other_xattrs = target->xattrs() != source.xattrs();
  if (!is_touched && !has_other_xattrs &&
      restored_fields(target->attributes()) == restored_fields(source.attributes())) {
    return false;
  }
  ASSIGN(Update update,
         live.begin_update({&target}, has_other_xattrs ? UpdateKind::kGrow : UpdateKind::kShrink));
  Attributes& attributes = target->edit_attributes(update);
  restored_fields(attributes) = restored_fields(source.attributes());
  attributes.changed = live.env().clock.wall_time();
  if (has_other_xattrs) target->edit_xattrs(update) = source.xattrs();
  return true;
}

Status remove_name(const Names& live, EntryName entry, bool is_directory) {
  ASSIGN(const Orphan orphan, is_directory ? live.remove_directory(entry, AlmightyCaller())
                                           : live.unlink(entry, AlmightyCaller()));
  if (orphan) live.manager().reap(*orphan);
  return {};
}

Status cut_name(VolumeManager& live, EntryName entry) {
  ASSIGN(const Pin pin, pin_directory(live, entry.directory, LockMode::kExclusive));
  Directory directory(*pin);
  ASSIGN(const std::optional<Link> link, directory.find(entry.name));
  if (!link) return {};
  TRY(directory.erase(entry.name));
  ASSIGN(Update update, live.begin_update({&pin}, UpdateKind::kShrink));
  TRY(directory.prepare(update));
  directory.apply(update, live.env().clock.wall_time());
  if (link->type == kDirectoryType) count_subdirectory(update, *pin, -1);
  return {};
}

Result<bool> attach_top(VolumeManager& snapshot, VolumeManager& live, InodeNumber source,
                        InodeNumber top) {
  const Status attached = try_to_attach(snapshot, live, source, top);
  if (attached) return true;
  for (const Errc code : {Errc::kDenied, Errc::kExists, Errc::kNotFound, Errc::kNotDirectory}) {
    if (attached.error().code == code) return false;
  }
  return Failure(attached.error());
}

}  // namespace safius::fs
