#include <sys/stat.h>

#include <cstdio>

#include "fs/attributes.h"
#include "fs/fuse/open_file.h"
#include "fs/fuse/operations.h"
#include "fs/fuse/request.h"
#include "fs/inode_check.h"
#include "fs/rename.h"

namespace safius::fs {
namespace {

// Replies with the entry, or with its absence. `opened` makes it the reply to a create.
Status reply_entry(Request& request, KernelName name, PinnedEntry entry,
                   const fuse_file_info* opened = nullptr, NameChange change = NameChange::kNone) {
  KernelCache& cache = request.mount().cache;
  const InodeNumber directory = entry.directory ? entry.directory->number() : InodeNumber{};
  const Instant valid_until = cache.see_entries();
  std::optional<Sighting> child;
  if (entry.child) child = cache.see_linked(*entry.child, directory, request.thread());
  if (child) cache.named(*entry.child, name, change);
  // The caller's next request is then for the attributes, which shows that the move succeeded.
  if (child && change == NameChange::kMove) child->valid_until = Instant();
  if (opened != nullptr && !OpenFile(opened).is_direct()) cache.pages_wanted(*entry.child);
  entry = {};

  fuse_entry_param reply{};
  reply.entry_timeout = seconds_of(cache.promise_entry(directory, valid_until));
  if (child) {
    reply.ino = request.mount().node_of(child->inode());
    reply.attr = child->status;
    reply.attr_timeout = seconds_of(cache.promise_attributes(*child));
  }
  const int sent = opened != nullptr ? fuse_reply_create(request.take_handle(), &reply, opened)
                                     : fuse_reply_entry(request.take_handle(), &reply);
  if (sent != 0 && child) cache.forget(child->inode(), 1);
  return {};
}

Status reply_stand_in(Request& request, KernelName name, PinnedEntry entry) {
  Kernel& kernel = request.mount().kernel;
  const InodeNumber inode = entry.child->number();
  kernel.cache.add_stand_in(inode);
  const fuse_entry_param reply{.ino = kernel.stand_ins.make(inode, name),
                               .attr = stat_of(*entry.child)};
  entry = {};
  kernel.cache.withdraw_promises(inode);
  if (fuse_reply_entry(request.take_handle(), &reply) != 0) kernel.forget(reply.ino, 1);
  return {};
}

// The NFS server looks up "." and ".." in inodes that the kernel may have forgotten.
Status look_up_for_export(Request& request, InodeNumber inode, bool wants_parent) {
  MountContext& mount = request.mount();
  if (wants_parent) {
    ASSIGN(const Pin directory, pin_directory(mount.manager, inode, LockMode::kShared));
    inode = mount.names.parent_of(*directory);
  }
  ASSIGN(Pin pin,
         (wants_parent ? pin_directory : pin_inode)(mount.manager, inode, LockMode::kShared));
  if (pin->is_orphan()) return fail(Errc::kStale, "inode {} has been deleted", raw(inode));
  return reply_entry(request, {}, {Pin(), std::move(pin)});
}

Status look_up(Request& request, fuse_ino_t parent, std::string_view name) {
  if (name == "." || name == "..") {
    return look_up_for_export(request, request.inode_of(parent), name == "..");
  }
  MountContext& mount = request.mount();
  Clock& clock = mount.manager.env().clock;
  const Instant asked = clock.now();
  const KernelName place{parent, name};
  ASSIGN(PinnedEntry entry, mount.names.look_up({request.inode_of(parent), name}));
  const NameChange change =
      entry.child ? mount.cache.change_for(*entry.child, place) : NameChange::kNone;
  if (change == NameChange::kNone) return reply_entry(request, place, std::move(entry));

  const SystemCall call(request.thread());
  const bool moves = change == NameChange::kMove;
  if (change == NameChange::kLoop || call.is_rename() ||
      (moves && mount.kernel.moves.is_repeated(request.thread(), call, asked))) {
    return reply_stand_in(request, place, std::move(entry));
  }
  if (moves && !mount.kernel.stand_ins.displace(place)) {
    mount.kernel.moves.add(request.thread(),
                           {entry.child->number(), parent, std::string(name), call, clock.now()});
  }
  return reply_entry(request, place, std::move(entry), nullptr, change);
}

void forget_many(fuse_req_t handle, size_t count, fuse_forget_data* forgotten) {
  Kernel& kernel = static_cast<Logins*>(fuse_req_userdata(handle))->kernel();
  for (const fuse_forget_data& each : std::span(forgotten, count)) {
    kernel.forget(each.ino, each.nlookup);
  }
  fuse_reply_none(handle);
}

void forget(fuse_req_t handle, fuse_ino_t node, uint64_t references) {
  fuse_forget_data forgotten{node, references};
  forget_many(handle, 1, &forgotten);
}

Status make(Request& request, fuse_ino_t parent, const char* name, const NewInode& wanted) {
  ASSIGN(PinnedEntry entry,
         request.mount().names.make({request.inode_of(parent), name}, wanted, request));
  return reply_entry(request, {parent, name}, std::move(entry));
}

Status make_node(Request& request, fuse_ino_t parent, const char* name, mode_t mode, dev_t device) {
  return make(request, parent, name, {.mode = mode, .umask = request.umask(), .device = device});
}

Status make_directory(Request& request, fuse_ino_t parent, const char* name, mode_t mode) {
  return make(request, parent, name, {.mode = S_IFDIR | (mode & 07777), .umask = request.umask()});
}

Status make_symlink(Request& request, const char* target, fuse_ino_t parent, const char* name) {
  return make(request, parent, name, {.mode = S_IFLNK | 0777, .target = target});
}

Status create(Request& request, fuse_ino_t parent, const char* name, mode_t mode,
              fuse_file_info* info) {
  const Names& names = request.mount().names;
  const EntryName where{request.inode_of(parent), name};
  const NewInode wanted{.mode = S_IFREG | (mode & 07777), .umask = request.umask()};
  const OpenIntent intent{.reads = (info->flags & O_ACCMODE) != O_WRONLY,
                          .writes = (info->flags & O_ACCMODE) != O_RDONLY,
                          .truncates = (info->flags & O_TRUNC) != 0};
  ASSIGN(PinnedEntry entry, (info->flags & O_EXCL) != 0
                                ? names.make(where, wanted, request)
                                : names.make_or_open(where, wanted, intent, request));
  OpenFile::open(request, info);
  info->keep_cache = 0;  // it may be an old file that the kernel knows by another name
  return reply_entry(request, {parent, name}, std::move(entry), info);
}

Status link(Request& request, fuse_ino_t node, fuse_ino_t parent, const char* name) {
  ASSIGN(PinnedEntry entry,
         request.mount().names.link(request.inode_of(node), {request.inode_of(parent), name}));
  return reply_entry(request, {parent, name}, std::move(entry));
}

Status reply_removed(Request& request, Orphan orphan) {
  if (orphan) {
    // A fileserver that closes first reaps its orphans by itself.
    request.mount().cache.orphaned(*orphan,
                                   [maker = request.mount().weak_from_this(), inode = *orphan] {
                                     if (const auto context = maker.lock())
                                       context->manager.reap(inode);
                                   });
  }
  return request.reply_done();
}

Status unlink(Request& request, fuse_ino_t parent, const char* name) {
  ASSIGN(const Orphan orphan,
         request.mount().names.unlink({request.inode_of(parent), name}, request));
  return reply_removed(request, orphan);
}

Status remove_directory(Request& request, fuse_ino_t parent, const char* name) {
  ASSIGN(const Orphan orphan,
         request.mount().names.remove_directory({request.inode_of(parent), name}, request));
  return reply_removed(request, orphan);
}

Result<RenameMode> rename_mode_of(unsigned flags) {
  if (flags == 0) return RenameMode::kReplace;
  if (flags == RENAME_NOREPLACE) return RenameMode::kNoReplace;
  if (flags == RENAME_EXCHANGE) return RenameMode::kExchange;
  return fail(Errc::kInvalid, "the rename flags {:#x} are not supported", flags);
}

Status move(Request& request, fuse_ino_t parent, const char* name, fuse_ino_t new_parent,
            const char* new_name, unsigned flags) {
  MountContext& mount = request.mount();
  const EntryName from{mount.inode_of(parent), name};
  const EntryName to{mount.inode_of(new_parent), new_name};
  ASSIGN(const RenameMode mode, rename_mode_of(flags));
  ASSIGN(Renamed renamed, rename(mount.names, from, to, mode, request));
  mount.cache.entries_moved(from.directory, to.directory);
  mount.kernel.stand_ins.renamed({parent, name}, {new_parent, new_name},
                                 mode == RenameMode::kExchange);
  mount.cache.renamed(renamed.moved, {parent, name}, {new_parent, new_name});
  mount.cache.renamed(renamed.swapped, {new_parent, new_name}, {parent, name});
  renamed.from_directory.reset();
  renamed.to_directory.reset();
  return reply_removed(request, renamed.orphan);
}

}  // namespace

void add_name_operations(fuse_lowlevel_ops& operations) {
  operations.lookup = serve<look_up>;
  operations.forget = forget;
  operations.forget_multi = forget_many;
  operations.mknod = serve<make_node>;
  operations.mkdir = serve<make_directory>;
  operations.symlink = serve<make_symlink>;
  operations.create = serve<create>;
  operations.link = serve<link>;
  operations.unlink = serve<unlink>;
  operations.rmdir = serve<remove_directory>;
  operations.rename = serve<move>;
}

}  // namespace safius::fs
