#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "common/ids.h"

namespace safius {

// An application's advisory lock. flock locks and fcntl locks never conflict with each other.
struct RangeLock {
  static constexpr uint64_t kEnd = INT64_MAX;

  MountId mount{};
  uint64_t owner = 0;  // the kernel's id for the process or the open file
  bool is_flock = false;
  LockMode mode = LockMode::kNone;  // kNone unlocks
  uint64_t first = 0;
  uint64_t last = kEnd;  // inclusive
  uint32_t pid = 0;
};

bool same_owner(const RangeLock& a, const RangeLock& b);
// Whether `held` stands in the way of `wanted`.
bool conflicts(const RangeLock& held, const RangeLock& wanted);

// The advisory locks on one inode, with the splitting and merging rules of fcntl(2).
// Not thread-safe.
class RangeLocks {
 public:
  // A lock of another owner that stands in the way of `wanted`.
  std::optional<RangeLock> conflict(const RangeLock& wanted) const;
  // Replaces what the owner had in the range. Does not look for conflicts.
  void set(const RangeLock& lock);
  void drop_mount(MountId mount);

  const std::vector<RangeLock>& all() const { return locks_; }

 private:
  std::vector<RangeLock> locks_;
};

}  // namespace safius
