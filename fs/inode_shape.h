#pragma once

#include <cstdint>

#include "nbd_volmgr/inode.h"

namespace safius::fs {

// What decides whether the filesystem can use an inode.
struct InodeShape {
  Attributes attributes;
  uint64_t size = 0;
  uint32_t record_bytes = 0;
  bool is_orphan = false;
};

// Null if all is well.
const char* problem_of(const InodeShape& inode);

}  // namespace safius::fs
