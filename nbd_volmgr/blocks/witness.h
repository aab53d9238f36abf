#pragma once

#include <mutex>

#include "nbd_volmgr/rollback.h"

namespace safius {

// Remembers the latest grant seen, which is what exposes a rollback. Thread-safe.
class Witness {
 public:
  void saw(const KnownGrant& grant) {
    const std::lock_guard lock(mutex_);
    if (grant.sequence > latest_.sequence) latest_ = grant;
  }
  KnownGrant latest() const {
    const std::lock_guard lock(mutex_);
    return latest_;
  }

 private:
  mutable std::mutex mutex_;
  KnownGrant latest_;
};

}  // namespace safius
