#include <sys/statvfs.h>
#include <sys/xattr.h>

#include "fs/acl.h"
#include "fs/attributes.h"
#include "fs/file_contents.h"
#include "fs/fuse/control.h"
#include "fs/fuse/open_file.h"
#include "fs/fuse/operations.h"
#include "fs/fuse/request.h"
#include "fs/inode_check.h"
#include "fs/xattrs.h"

namespace safius::fs {
namespace {

Result<Pin> pin_node(Request& request, fuse_ino_t node, LockMode mode) {
  return pin_inode(request.mount().manager, request.inode_of(node), mode);
}

Status reply_attributes(Request& request, const Sighting& sighting) {
  const Duration timeout = request.mount().cache.promise_attributes(sighting);
  fuse_reply_attr(request.take_handle(), &sighting.status, seconds_of(timeout));
  return {};
}

// Our invalidation makes the kernel ignore the reply. But any other reply that overtakes this one
// does so too, and a second reader can overtake the kernel's own invalidation. So ours always
// serves reads, which then find the end of a shortened file by reaching it. Other calls need a
// vital reply more. Whatever is left to the kernel stays marked as stale, and is dropped before the
// next read.
bool must_drop_pages(const Request& request, const Sighting& sighting, bool is_for_open_file) {
  if (!sighting.has_stale_pages) return false;
  if (!is_for_open_file) return !sighting.must_be_applied && !sighting.drops_pages;
  return !sighting.must_be_applied || !sighting.drops_pages ||
         SystemCall(request.thread()).is_read();
}

void confirm_move(Request& request, fuse_ino_t node) {
  Kernel& kernel = request.mount().kernel;
  if (StandIns::is_one(node)) return;
  if (const auto attempt = kernel.moves.take(request.thread(), kernel.inode_of(node))) {
    kernel.cache.move_succeeded(attempt->inode, {attempt->parent, attempt->name});
  }
}

// `info` is given when the kernel asks on behalf of a read or a seek.
Status get_attributes(Request& request, fuse_ino_t node, fuse_file_info* info) {
  KernelCache& cache = request.mount().cache;
  confirm_move(request, node);
  while (true) {
    ASSIGN(Pin pin, pin_node(request, node, LockMode::kShared));
    if (info != nullptr) TRY(OpenFile(info).check(cache, pin->number()));
    cache.acls_dropped(pin->number());
    const Sighting sighting = cache.see(*pin, request.thread());
    if (must_drop_pages(request, sighting, info != nullptr)) {
      ASSIGN(const bool are_dropped,
             cache.drop_stale_pages(std::move(pin), sighting, request.thread()));
      if (!are_dropped) continue;
    } else {
      pin.reset();
    }
    return reply_attributes(request, sighting);
  }
}

AttributeChange change_of(const struct stat& values, int fields, WallTime now) {
  const auto time_of = [&](const timespec& time, int now_field) {
    return (fields & now_field) != 0 ? now
                                     : WallTime{time.tv_sec, static_cast<uint32_t>(time.tv_nsec)};
  };
  AttributeChange change;
  if ((fields & FUSE_SET_ATTR_MODE) != 0) change.permissions = values.st_mode;
  if ((fields & FUSE_SET_ATTR_UID) != 0) change.uid = values.st_uid;
  if ((fields & FUSE_SET_ATTR_GID) != 0) change.gid = values.st_gid;
  if ((fields & FUSE_SET_ATTR_SIZE) != 0) change.size = values.st_size;
  if ((fields & FUSE_SET_ATTR_ATIME) != 0) {
    change.accessed = time_of(values.st_atim, FUSE_SET_ATTR_ATIME_NOW);
  }
  if ((fields & FUSE_SET_ATTR_MTIME) != 0) {
    change.modified = time_of(values.st_mtim, FUSE_SET_ATTR_MTIME_NOW);
  }
  return change;
}

Status set_attributes(Request& request, fuse_ino_t node, struct stat* values, int fields,
                      fuse_file_info* info) {
  MountContext& mount = request.mount();
  ASSIGN(Pin pin, pin_node(request, node, LockMode::kExclusive));
  if (info != nullptr && S_ISREG(pin->attributes().mode)) {
    TRY(OpenFile(info).check(mount.cache, pin->number()));
  }
  const WallTime now = mount.manager.env().clock.wall_time();
  const uint64_t stamp = pin->stamp();
  TRY(change_attributes(mount.manager, pin, change_of(*values, fields, now), now));
  mount.cache.pages_changed(*pin, stamp);
  const Sighting sighting = mount.cache.see(*pin, request.thread());
  pin.reset();
  return reply_attributes(request, sighting);
}

Status read_link(Request& request, fuse_ino_t node) {
  ASSIGN(Pin pin, pin_node(request, node, LockMode::kShared));
  ASSIGN(const std::string target, read_symlink(*pin));
  pin.reset();
  fuse_reply_readlink(request.take_handle(), target.c_str());
  return {};
}

// A `capacity` of 0 asks for the size.
Status reply_value(Request& request, std::string_view value, size_t capacity) {
  if (capacity == 0) {
    fuse_reply_xattr(request.take_handle(), value.size());
  } else if (value.size() > capacity) {
    fuse_reply_err(request.take_handle(), ERANGE);
  } else {
    fuse_reply_buf(request.take_handle(), value.data(), value.size());
  }
  return {};
}

Status get_extended(Request& request, fuse_ino_t node, std::string_view name, size_t capacity) {
  if (const auto answer = answer_control(request.logins(), request.uid(), name)) {
    return reply_value(request, *answer, capacity);
  }
  TRY(request.take_seat());
  ASSIGN(Pin pin, pin_node(request, node, LockMode::kShared));
  if (name == kAccessAcl || name == kDefaultAcl) request.mount().cache.acl_sent(pin->number());
  ASSIGN(const std::string_view stored, get_xattr(*pin, name));
  const std::string value(stored);
  pin.reset();
  return reply_value(request, value, capacity);
}

Status list_extended(Request& request, fuse_ino_t node, size_t capacity) {
  ASSIGN(Pin pin, pin_node(request, node, LockMode::kShared));
  ASSIGN(const std::string names, list_xattrs(*pin, request.uid() == 0));
  pin.reset();
  return reply_value(request, names, capacity);
}

Status commit_in_time(Request& request) {
  Clock& clock = system_clock();
  const Instant deadline = clock.now() + kCommitPatience;
  const InterruptScope patience([&] { return clock.now() >= deadline; });
  const Status flushed = request.logins().flush(request.uid());
  if (!flushed && flushed.error().code == Errc::kInterrupted) {
    fuse_reply_err(request.take_handle(), ETIMEDOUT);
    return {};
  }
  TRY(flushed);
  return request.reply_done();
}

Status set_extended(Request& request, fuse_ino_t node, std::string_view name, const char* value,
                    size_t size, int flags) {
  if (node == FUSE_ROOT_ID && name == kCommitXattr) return commit_in_time(request);
  TRY(request.take_seat());
  const XattrRule rule = (flags & XATTR_CREATE) != 0    ? XattrRule::kCreate
                         : (flags & XATTR_REPLACE) != 0 ? XattrRule::kReplace
                                                        : XattrRule::kCreateOrReplace;
  ASSIGN(Pin pin, pin_node(request, node, LockMode::kExclusive));
  TRY(set_xattr(request.mount().manager, pin, request, name, {value, size}, rule));
  pin.reset();
  return request.reply_done();
}

Status remove_extended(Request& request, fuse_ino_t node, const char* name) {
  ASSIGN(Pin pin, pin_node(request, node, LockMode::kExclusive));
  TRY(remove_xattr(request.mount().manager, pin, name));
  pin.reset();
  return request.reply_done();
}

Status get_space(Request& request, fuse_ino_t) {
  // Zeros make df(1) pass a mount over, where an error would make it complain.
  ASSIGN(const StoreSpace space,
         request.take_seat() ? request.mount().manager.space() : StoreSpace());
  struct statvfs figures {};
  figures.f_bsize = figures.f_frsize = kChunkBytes;
  figures.f_blocks = space.capacity_bytes / kChunkBytes;
  figures.f_bfree = figures.f_bavail = space.available_bytes / kChunkBytes;
  // Only space limits the number of inodes.
  figures.f_ffree = figures.f_favail = figures.f_bfree;
  figures.f_files = space.inodes + figures.f_ffree;
  figures.f_namemax = kMaxEntryNameBytes;
  fuse_reply_statfs(request.take_handle(), &figures);
  return {};
}

}  // namespace

void add_attribute_operations(fuse_lowlevel_ops& operations) {
  operations.getattr = serve<get_attributes>;
  operations.setattr = serve<set_attributes>;
  operations.readlink = serve<read_link>;
  operations.getxattr = serve_anyone<get_extended>;
  operations.listxattr = serve<list_extended>;
  operations.setxattr = serve_anyone<set_extended>;
  operations.removexattr = serve<remove_extended>;
  operations.statfs = serve_anyone<get_space>;
}

}  // namespace safius::fs
