#pragma once

#include <condition_variable>
#include <cstdint>
#include <functional>
#include <map>
#include <mutex>
#include <vector>

#include "nbd_volmgr/volume_manager.h"

namespace safius::fs {

// Ties flock and fcntl locks to the open files that they were taken through, so that closing
// releases them. `handle` is any number that is unique to an open file. Thread-safe.
class AdvisoryLocks {
 public:
  explicit AdvisoryLocks(VolumeManager& manager) : manager_(manager) {}

  // Locks or unlocks. Fails as VolumeManager::set_range_lock() does.
  Status set(InodeNumber inode, uint64_t handle, const RangeLock& lock, bool wait);
  // A process closed a descriptor of `inode`, which ends all its fcntl locks there. May be called
  // again after a failure.
  Status release_owner(InodeNumber inode, uint64_t owner);
  // The last reference to an open file has gone, which ends its flock and OFD locks.
  Status release_handle(InodeNumber inode, uint64_t handle);

  // Releases whatever was locked through the handles that `matches` picks.
  void release_all(const std::function<bool(uint64_t handle)>& matches);

 private:
  struct Holder {
    uint64_t handle;
    uint64_t owner;
    bool is_flock;

    friend bool operator==(const Holder&, const Holder&) = default;
  };

  Status set_flock(InodeNumber inode, const RangeLock& lock, bool wait);
  Status await_releases();
  template <typename Predicate>
  Status release_where(InodeNumber inode, Predicate matches);

  VolumeManager& manager_;
  std::mutex mutex_;
  std::condition_variable released_;
  std::map<InodeNumber, std::vector<Holder>> holders_;  // who may hold something
  size_t releasing_ = 0;
};

}  // namespace safius::fs
