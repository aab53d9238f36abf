#pragma once

#include <fuse_lowlevel.h>

#include <atomic>

#include "fs/fuse/moved_names.h"
#include "fs/fuse/stop_signal.h"
#include "fs/kernel_cache.h"

namespace safius::fs {

// The kernel's side of one mount, which all its users share.
class Kernel : public KernelNotifier {
 public:
  // `sole_manager` is null for a shared mount.
  Kernel(VolumeManager* sole_manager, Clock& clock, StopSignal& stop_signal)
      : cache(sole_manager, clock, *this), stop(stop_signal) {}

  // Once, before any request that needs it.
  void set_root(InodeNumber root) {
    cache.keep(root);
    root_ = root;
  }
  InodeNumber root() const { return root_; }

  // The kernel's node ids are inode numbers, except that it calls the root 1, and for stand-ins.
  InodeNumber inode_of(fuse_ino_t node) const {
    if (StandIns::is_one(node)) return stand_ins.inode_of(node);
    return node == FUSE_ROOT_ID ? root() : InodeNumber{node};
  }
  fuse_ino_t node_of(InodeNumber inode) const {
    return inode == root() ? FUSE_ROOT_ID : raw(inode);
  }

  void forget(fuse_ino_t node, uint64_t references) {
    if (!StandIns::is_one(node)) return cache.forget(inode_of(node), references);
    cache.forget_stand_in(inode_of(node));
    stand_ins.forget(node);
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

  KernelCache cache;
  StandIns stand_ins;
  MoveAttempts moves;
  StopSignal& stop;
  fuse_session* session = nullptr;

 private:
  std::atomic<InodeNumber> root_{};
};

}  // namespace safius::fs
