#pragma once

#include <atomic>
#include <memory>
#include <string>
#include <utility>

#include "fs/advisory_locks.h"
#include "fs/fuse/kernel.h"
#include "fs/names.h"

namespace safius::fs {

// The mount as one user has it: a fileserver with that user's keys, caches and locks.
struct MountContext : std::enable_shared_from_this<MountContext> {
  MountContext(std::unique_ptr<VolumeManager> fileserver, Kernel& shared_kernel)
      : owned_manager(std::move(fileserver)),
        manager(*owned_manager),
        kernel(shared_kernel),
        cache(kernel.cache),
        names(manager, kernel.root()),
        locks(manager) {}

  InodeNumber inode_of(fuse_ino_t node) const { return kernel.inode_of(node); }
  fuse_ino_t node_of(InodeNumber inode) const { return kernel.node_of(inode); }

  const std::unique_ptr<VolumeManager> owned_manager;
  VolumeManager& manager;
  Kernel& kernel;
  KernelCache& cache;
  const Names names;
  AdvisoryLocks locks;
};

}  // namespace safius::fs
