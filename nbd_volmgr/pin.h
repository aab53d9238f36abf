#pragma once

#include <memory>
#include <utility>

#include "nbd_volmgr/inode.h"

namespace safius {

class InodeTable;
struct LockEntry;

// The use of an inode's lock, shared or exclusive, against this process's other threads and all
// other fileservers. The lock stays cached when the pin goes. Others wait meanwhile, so keep a pin
// for one operation, and never pin an inode twice.
class Pin {
 public:
  Pin() = default;
  Pin(Pin&& other) noexcept { *this = std::move(other); }
  Pin& operator=(Pin&& other) noexcept;
  ~Pin() { reset(); }

  void reset();
  explicit operator bool() const { return table_ != nullptr; }
  // Not for a rename lock, which has no inode.
  Inode& operator*() const { return *inode_; }
  Inode* operator->() const { return inode_.get(); }

 private:
  friend class InodeTable;

  InodeTable* table_ = nullptr;
  LockEntry* entry_ = nullptr;
  LockMode mode_ = LockMode::kNone;
  std::shared_ptr<Inode> inode_;
};

}  // namespace safius
