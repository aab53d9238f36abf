#pragma once

#include <cstdint>
#include <string>

#include "fs/caller.h"
#include "nbd_volmgr/volume_manager.h"

// The bytes of regular files and symbolic links. Changes need an exclusive pin.
namespace safius::fs {

// Whether `inode` is a regular file that may reach `offset + length`.
Status check_file_range(const Inode& inode, uint64_t offset, uint64_t length);

// Writes all of `data`, at most kMaxWriteBytes, and sets the times. Given a `writer`, it also takes
// away the set-id bits and capabilities that a write by that caller forfeits, and returns whether
// there were any. After a failure, a first part of `data` may have been written.
Result<bool> write_file(VolumeManager& manager, const Pin& pin, uint64_t offset, ByteView data,
                        const Caller* writer);

struct Allocation {
  uint64_t offset = 0;
  uint64_t length = 0;
  bool keeps_size = false;
  bool zeroes = false;       // the range becomes a hole
  bool needs_space = false;  // fail unless the store could hold the range now
};

// fallocate(2). Nothing is set aside, since every write goes to new blocks.
Status allocate(VolumeManager& manager, const Pin& pin, const Allocation& allocation);

enum class Seek : uint8_t { kData, kHole };

// SEEK_DATA and SEEK_HOLE. kPastEnd if there is none at or after `offset`.
Result<uint64_t> seek(const Inode& inode, uint64_t offset, Seek wanted);

Result<std::string> read_symlink(const Inode& inode);

}  // namespace safius::fs
