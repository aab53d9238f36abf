#pragma once

#include <list>
#include <memory>
#include <optional>

#include "nbd_volmgr/inode.h"

namespace safius {

// How long a new grant serves pins in spite of a recall.
inline constexpr Duration kLockTenure = std::chrono::milliseconds(1);

// A thread in line for a pin.
struct LockWaiter {
  LockMode mode;
  bool wants_hold;
  std::optional<Error> refusal;  // lhashd's answer, unless that was a grant
};

// What this fileserver knows of one inode's lock. InodeTable's mutex guards it.
struct LockEntry {
  InodeNumber number{};

  // As lhashd has it.
  LockMode mode = LockMode::kNone;
  bool is_held = false;
  uint64_t ticket = 0;
  Idata idata;  // of the last commit
  bool is_requested = false;
  std::optional<LockMode> recall;  // the mode that may stay
  // A grant serves the thread that asked for it even if a recall follows at once, and other threads
  // for a moment; otherwise two fileservers could pass a lock to and fro and never use it.
  bool is_first_use_owed = false;
  Instant granted_at;

  // Among this process's threads.
  uint32_t readers = 0;
  bool has_writer = false;
  uint64_t uses = 0;
  std::list<LockWaiter*> waiters;  // only the first may go on

  std::shared_ptr<Inode> inode;  // null until loaded, and after eviction
  size_t inode_bytes = 0;
  Instant used_at;
  std::list<LockEntry*>::iterator in_all;
  std::list<LockEntry*>::iterator in_loaded;  // valid while `inode` is set

  bool is_pinned() const { return readers > 0 || has_writer; }
  bool is_in_use() const { return is_pinned() || !waiters.empty() || is_requested; }
};

}  // namespace safius
