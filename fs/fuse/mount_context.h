#pragma once

#include <fuse_lowlevel.h>

#include "fs/advisory_locks.h"
#include "fs/fuse/moved_names.h"
#include "fs/fuse/stop_signal.h"
#include "fs/kernel_cache.h"
#include "fs/names.h"

namespace safius::fs {

// What the requests of one mount share. It is also the cache's way to the kernel.
class MountContext : public KernelNotifier {
 public:
  MountContext(VolumeManager& volume_manager, InodeNumber root, StopSignal& stop_signal)
      : manager(volume_manager),
        names(manager, root),
        cache(manager, manager.env().clock, *this, root),
        locks(manager),
        stop(stop_signal) {}

  // The kernel's node ids are inode numbers, except that it calls the root 1.
  InodeNumber inode_of(fuse_ino_t node) const {
    return node == FUSE_ROOT_ID ? names.root() : InodeNumber{node};
  }
  fuse_ino_t node_of(InodeNumber inode) const {
    return inode == names.root() ? FUSE_ROOT_ID : raw(inode);
  }

  // These fail only if the kernel has forgotten the inode, which serves as well.
  void drop_attributes(InodeNumber inode) override {
    fuse_lowlevel_notify_inval_inode(session, node_of(inode), -1, 0);
  }
  void store_byte(InodeNumber inode, uint64_t offset, uint8_t byte) override {
    fuse_bufvec bytes{.count = 1, .buf = {{.size = 1, .mem = &byte}}};
    fuse_lowlevel_notify_store(session, node_of(inode), static_cast<off_t>(offset), &bytes,
                               FUSE_BUF_NO_SPLICE);
  }
  void drop_pages(InodeNumber inode, uint64_t offset, uint64_t length) override {
    fuse_lowlevel_notify_inval_inode(session, node_of(inode), static_cast<off_t>(offset),
                                     static_cast<off_t>(length));
  }

  VolumeManager& manager;
  const Names names;
  KernelCache cache;
  AdvisoryLocks locks;
  EntryDropper entries;
  RetryBudget retries;
  StopSignal& stop;
  fuse_session* session = nullptr;
};

}  // namespace safius::fs
