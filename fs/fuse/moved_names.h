#pragma once

#include <fuse_lowlevel.h>

#include <cstdint>
#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <utility>

#include "fs/fuse/system_call.h"
#include "fs/kernel_cache.h"

// For bringing the kernel up to date with another mount's renames. Both classes are thread-safe.
//
// The kernel has one entry for a directory, and moves it when a lookup finds the directory
// elsewhere. That fails with ESTALE while any rename between directories is under way, the caller's
// own included, or while the old parent is being changed; the kernel then tries the call once more.
// And a rename that finds one inode under both its names succeeds without asking us.
namespace safius::fs {

// A stand-in is a node id of its own for an inode that the kernel has under another name. It
// answers one lookup and gets no time-outs, so the next use of the name replaces it.
class StandIns {
 public:
  // Their ids are those of the rename locks, which no inode has.
  static bool is_one(fuse_ino_t node) {
    return node != FUSE_ROOT_ID && is_rename_lock(InodeNumber{node});
  }

  fuse_ino_t make(InodeNumber inode, KernelName name);
  // For one that has been forgotten, a number that no inode has.
  InodeNumber inode_of(fuse_ino_t node) const;
  void forget(fuse_ino_t node);

  // After a rename on this mount.
  void renamed(KernelName from, KernelName to, bool is_exchange);
  // For a lookup. True if the kernel has a stand-in there, which it will drop before it asks again.
  bool displace(KernelName name);

 private:
  using Place = std::pair<fuse_ino_t, std::string>;
  struct StandIn {
    InodeNumber inode;
    Place place;
  };

  std::optional<fuse_ino_t> take_from(KernelName name);
  void put_at(KernelName name, fuse_ino_t node);

  mutable std::mutex mutex_;
  std::map<fuse_ino_t, StandIn> stand_ins_;
  std::map<Place, fuse_ino_t> places_;
  uint32_t last_ = 0;
};

// The lookups that had the kernel move a directory's entry, and may have failed to.
class MoveAttempts {
 public:
  struct Attempt {
    InodeNumber inode;
    fuse_ino_t parent;
    std::string name;
    SystemCall call;
    Instant made_at;
  };

  void add(uint32_t thread, Attempt attempt);
  // Whether `call` may be the kernel's second and last try.
  bool is_repeated(uint32_t thread, const SystemCall& call, Instant asked);
  // For a request about `inode`. If the thread's attempt was on it, that has succeeded.
  std::optional<Attempt> take(uint32_t thread, InodeNumber inode);

 private:
  std::mutex mutex_;
  std::map<uint32_t, Attempt> attempts_;  // by thread
};

}  // namespace safius::fs
