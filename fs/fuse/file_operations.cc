#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <utility>

#include "common/metrics/metrics.h"
#include "fs/file_contents.h"
#include "fs/fuse/open_file.h"
#include "fs/fuse/operations.h"
#include "fs/fuse/request.h"
#include "fs/inode_check.h"

namespace safius::fs {
namespace {

// The handle is checked under the pin, because getting the pin may be what reveals a loss.
Result<Pin> pin_open_file(Request& request, fuse_ino_t node, const fuse_file_info* info,
                          LockMode mode) {
  ASSIGN(Pin pin, pin_inode(request.mount().manager, request.inode_of(node), mode));
  TRY(OpenFile(info).check(request.mount().cache, pin->number()));
  if (!S_ISREG(pin->attributes().mode)) return malformed(pin->number(), "its type has changed");
  return pin;
}

Status open_file(Request& request, fuse_ino_t node, fuse_file_info* info) {
  KernelCache& cache = request.mount().cache;
  ASSIGN(Pin pin, pin_inode(request.mount().manager, request.inode_of(node), LockMode::kShared));
  if ((info->flags & O_ACCMODE) != O_RDONLY) {
    TRY(request.mount().manager.check_writable(pin->filegroup()));
  }
  const bool is_direct = OpenFile::open(request, info).is_direct();
  if (!is_direct) cache.pages_wanted(*pin);
  const Sighting sighting = cache.see_for_open(*pin);
  if (!is_direct && sighting.has_stale_pages) {
    ASSIGN(const bool are_dropped,
           cache.drop_stale_pages(std::move(pin), sighting, request.thread()));
    if (!are_dropped) info->keep_cache = 0;
  } else {
    pin.reset();
  }
  fuse_reply_open(request.take_handle(), info);
  return {};
}

// The kernel asks for pages past the end if it has missed that the file was shortened. An empty
// reply makes it take their offset for the size, and ignore the read under way that finds the true
// end. So reading ahead is refused, which it gets over, and one page waits for that other read.
void hold_back_pages(Request& request, size_t size) {
  if (std::cmp_greater(size, getpagesize())) {
    fuse_reply_err(request.take_handle(), EAGAIN);
    return;
  }
  request.mount().manager.env().clock.sleep_for(KernelCache::kSettleTime);
  fuse_reply_buf(request.take_handle(), nullptr, 0);
}

Status read_file(Request& request, fuse_ino_t node, size_t size, off_t offset,
                 fuse_file_info* info) {
  const metrics::Timer timer("read");
  ASSIGN(Pin pin, pin_open_file(request, node, info, LockMode::kShared));
  // Even a direct handle fills pages when it is mapped privately.
  if (OpenFile(info).is_direct()) request.mount().cache.pages_wanted(*pin);
  if (offset + size > pin->size()) request.mount().cache.end_reached(*pin);
  // Only a read that bypasses the pages names an owner.
  if (info->lock_owner == 0 && std::cmp_greater(offset, pin->size())) {
    pin.reset();
    hold_back_pages(request, size);
    return {};
  }
  Buffer buffer(size);
  ASSIGN(const size_t filled, pin->read(offset, buffer.span()));
  pin.reset();
  timer.add_bytes(filled);
  fuse_reply_buf(request.take_handle(), reinterpret_cast<const char*>(buffer.data()), filled);
  return {};
}

Status write_bytes(Request& request, fuse_ino_t node, const char* bytes, size_t size,
                   off_t kernel_offset, fuse_file_info* info) {
  const metrics::Timer timer("write");
  MountContext& mount = request.mount();
  const InodeNumber inode = mount.inode_of(node);
  const bool is_direct = OpenFile(info).is_direct() && !info->writepage;
  ASSIGN(Pin pin, pin_open_file(request, node, info, LockMode::kExclusive));

  // The kernel's idea of the size may be old. A mapped page never makes the file longer.
  ByteView data = bytes_of({bytes, size});
  uint64_t offset = kernel_offset;
  if (info->writepage) {
    data = data.first(std::min<uint64_t>(size, pin->size() - std::min(offset, pin->size())));
  } else if ((info->flags & O_APPEND) != 0) {
    offset = pin->size();
  }

  const uint64_t stamp = pin->stamp();
  ASSIGN(const bool lost_privileges,
         write_file(mount.manager, pin, offset, data, is_direct ? &request : nullptr));
  // The kernel copies a write into its pages first. If the lock has been away since, a reader may
  // have had them dropped and read again.
  const bool is_in_pages = offset == static_cast<uint64_t>(kernel_offset) &&
                           (info->writepage || !mount.cache.is_contended(inode));
  const bool pages_follow = is_direct || is_in_pages;
  const bool has_pages = pages_follow && mount.cache.pages_changed(*pin, stamp);
  pin.reset();

  // For a direct write the kernel leaves all three of these to us.
  if (lost_privileges) mount.kernel.drop_attributes(inode);
  if (is_direct && has_pages) mount.kernel.drop_pages(inode, offset, size);
  if (is_direct && (info->flags & O_DSYNC) != 0) TRY(mount.manager.flush());
  timer.add_bytes(size);
  fuse_reply_write(request.take_handle(), size);
  return {};
}

Status sync_file(Request& request, fuse_ino_t node, int, fuse_file_info* info) {
  const metrics::Timer timer("flush");
  TRY(request.mount().manager.flush());
  TRY(OpenFile(info).check(request.mount().cache, request.inode_of(node)));
  return request.reply_done();
}

Status allocate_range(Request& request, fuse_ino_t node, int mode, off_t offset, off_t length,
                      fuse_file_info* info) {
  constexpr int kZeroing = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
  if ((mode & ~(kZeroing | FALLOC_FL_KEEP_SIZE)) != 0) {
    return fail(Errc::kUnsupported, "the fallocate mode {:#x} is not supported", mode);
  }
  ASSIGN(Pin pin, pin_open_file(request, node, info, LockMode::kExclusive));
  const uint64_t stamp = pin->stamp();
  TRY(allocate(request.mount().manager, pin,
               {.offset = static_cast<uint64_t>(offset),
                .length = static_cast<uint64_t>(length),
                .keeps_size = (mode & FALLOC_FL_KEEP_SIZE) != 0,
                .zeroes = (mode & kZeroing) != 0,
                .needs_space = (mode & FALLOC_FL_PUNCH_HOLE) == 0}));
  request.mount().cache.pages_changed(*pin, stamp);
  pin.reset();
  return request.reply_done();
}

Status seek_in_file(Request& request, fuse_ino_t node, off_t offset, int whence,
                    fuse_file_info* info) {
  ASSIGN(Pin pin, pin_open_file(request, node, info, LockMode::kShared));
  ASSIGN(const uint64_t found, seek(*pin, offset, whence == SEEK_HOLE ? Seek::kHole : Seek::kData));
  pin.reset();
  fuse_reply_lseek(request.take_handle(), static_cast<off_t>(found));
  return {};
}

}  // namespace

void add_file_operations(fuse_lowlevel_ops& operations) {
  operations.open = serve<open_file>;
  operations.read = serve<read_file>;
  operations.write = serve<write_bytes>;
  operations.fsync = serve<sync_file>;
  operations.fallocate = serve<allocate_range>;
  operations.lseek = serve<seek_in_file>;
}

}  // namespace safius::fs
