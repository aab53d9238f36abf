#pragma once

#include <fcntl.h>
#include <fuse_lowlevel.h>

#include <cstdint>

#include "fs/kernel_cache.h"

namespace safius::fs {

// An open file needs no memory here: all that is known of it travels in the kernel's handle.
class OpenFile {
 public:
  explicit OpenFile(const fuse_file_info* info) : handle_(info->fh) {}

  // Fills `info` in for the reply to an open.
  static OpenFile open(KernelCache& cache, fuse_file_info* info) {
    // Past the page cache, one write(2) is one request, which makes an append atomic.
    const bool is_direct = (info->flags & O_ACCMODE) == O_WRONLY || (info->flags & O_APPEND) != 0;
    info->fh = cache.next_open_number() << 1 | (is_direct ? 1 : 0);
    info->direct_io = is_direct;
    info->keep_cache = 1;
    return OpenFile(info);
  }

  uint64_t handle() const { return handle_; }
  bool is_direct() const { return (handle_ & 1) != 0; }
  Status check(KernelCache& cache, InodeNumber inode) const {
    return cache.check_open_number(inode, handle_ >> 1);
  }

 private:
  uint64_t handle_;
};

}  // namespace safius::fs
