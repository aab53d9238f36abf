#include <fcntl.h>
#include <sys/file.h>

#include "fs/fuse/open_file.h"
#include "fs/fuse/operations.h"
#include "fs/fuse/request.h"

namespace safius::fs {
namespace {

RangeLock range_lock_of(const struct flock& lock, uint64_t owner) {
  const auto first = static_cast<uint64_t>(lock.l_start);
  return {.owner = owner,
          .mode = lock.l_type == F_UNLCK   ? LockMode::kNone
                  : lock.l_type == F_RDLCK ? LockMode::kShared
                                           : LockMode::kExclusive,
          .first = first,
          .last = lock.l_len == 0 ? RangeLock::kEnd : first + lock.l_len - 1,
          .pid = static_cast<uint32_t>(lock.l_pid)};
}

Status set_lock(Request& request, fuse_ino_t node, const fuse_file_info* info,
                const RangeLock& lock, bool wait) {
  const InodeNumber inode = request.inode_of(node);
  const OpenFile file(info);
  const bool unlocks = lock.mode == LockMode::kNone;
  if (!unlocks) TRY(file.check(request.mount().cache, inode));
  if (wait && !unlocks) request.set_patience(Patience::kUntilSignalled);
  const Status set = request.mount().locks.set(inode, file.handle(), lock, wait && !unlocks);
  if (!set && set.error().code == Errc::kLimit) {
    fuse_reply_err(request.take_handle(), ENOLCK);
    return {};
  }
  TRY(set);
  return request.reply_done();
}

Status set_range(Request& request, fuse_ino_t node, fuse_file_info* info, struct flock* lock,
                 int waits) {
  return set_lock(request, node, info, range_lock_of(*lock, info->lock_owner), waits != 0);
}

Status set_whole(Request& request, fuse_ino_t node, fuse_file_info* info, int operation) {
  const RangeLock lock{.owner = info->lock_owner,
                       .is_flock = true,
                       .mode = (operation & LOCK_UN) != 0   ? LockMode::kNone
                               : (operation & LOCK_SH) != 0 ? LockMode::kShared
                                                            : LockMode::kExclusive,
                       .pid = request.thread()};
  return set_lock(request, node, info, lock, (operation & LOCK_NB) == 0);
}

Status test_range(Request& request, fuse_ino_t node, fuse_file_info* info, struct flock* lock) {
  ASSIGN(const std::optional<RangeLock> conflict,
         request.mount().manager.test_range_lock(request.inode_of(node),
                                                 range_lock_of(*lock, info->lock_owner)));
  struct flock answer {};
  answer.l_type = F_UNLCK;
  if (conflict) {
    answer.l_type = conflict->mode == LockMode::kShared ? F_RDLCK : F_WRLCK;
    answer.l_start = static_cast<off_t>(conflict->first);
    answer.l_len = conflict->last >= RangeLock::kEnd
                       ? 0
                       : static_cast<off_t>(conflict->last - conflict->first + 1);
    answer.l_pid = static_cast<pid_t>(conflict->pid);
  }
  fuse_reply_lock(request.take_handle(), &answer);
  return {};
}

// Sent at each close(2). No open can decline it: it is the only news that a process's fcntl locks
// have ended, and any descriptor may yet be used to take one.
Status close_descriptor(Request& request, fuse_ino_t node, fuse_file_info* info) {
  MountContext& mount = request.mount();
  const InodeNumber inode = mount.inode_of(node);
  request.set_patience(Patience::kUntilExit);
  const Status released = mount.locks.release_owner(inode, info->lock_owner);
  if (!released && released.error().code == Errc::kInterrupted) {
    // Let the dying process go, and finish without it.
    TRY(request.reply_done());
    return mount.locks.release_owner(inode, info->lock_owner);
  }
  TRY(released);
  TRY(OpenFile(info).check(mount.cache, inode));
  return request.reply_done();
}

// Nobody waits for the reply, but until it is sent the request counts against the kernel's limit on
// background requests, which read-ahead shares.
Status release_file(Request& request, fuse_ino_t node, fuse_file_info* info) {
  TRY(request.reply_done());
  return request.mount().locks.release_handle(request.inode_of(node), OpenFile(info).handle());
}

}  // namespace

void add_lock_operations(fuse_lowlevel_ops& operations) {
  operations.getlk = serve<test_range>;
  operations.setlk = serve<set_range>;
  operations.flock = serve<set_whole>;
  operations.flush = serve<close_descriptor>;
  operations.release = serve<release_file>;
}

}  // namespace safius::fs
