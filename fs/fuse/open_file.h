#pragma once

#include <fcntl.h>
#include <fuse_lowlevel.h>

#include <cstdint>

#include "fs/fuse/request.h"

namespace safius::fs {

// An open file needs no memory here: all that is known of it travels in the kernel's handle.
class OpenFile {
 public:
  explicit OpenFile(const fuse_file_info* info) : handle_(info->fh) {}

  // Fills `info` in for the reply to an open.
  static OpenFile open(const Request& request, fuse_file_info* info) {
    // Past the page cache, one write(2) is one request, which makes an append atomic.
    // It also rules out a writable mapping, through which one user of a shared mount could alter
    // the pages that others read and write back, even after losing access.
    const int access = info->flags & O_ACCMODE;
    const bool is_direct = access == O_WRONLY || (info->flags & O_APPEND) != 0 ||
                           (access == O_RDWR && request.logins().is_shared());
    info->fh = request.mount().cache.next_open_number() << 1 | (is_direct ? 1 : 0);
    request.mark_opened(info);
    info->direct_io = is_direct;
    info->keep_cache = 1;
    return OpenFile(info);
  }

  static void open_directory(const Request& request, fuse_file_info* info) {
    info->fh = request.mount().cache.next_open_number() << 1;
    request.mark_opened(info);
  }

  uint64_t handle() const { return handle_; }
  uint64_t number() const { return (handle_ & ((uint64_t{1} << kSeatShift) - 1)) >> 1; }
  bool is_direct() const { return (handle_ & 1) != 0; }
  Status check(KernelCache& cache, InodeNumber inode) const {
    return cache.check_open_number(inode, number());
  }

 private:
  uint64_t handle_;
};

}  // namespace safius::fs
