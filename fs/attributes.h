#pragma once

#include <sys/stat.h>

#include <cstdint>
#include <optional>

#include "nbd_volmgr/volume_manager.h"

// stat, chmod, chown, utimens and truncate.
namespace safius::fs {

struct stat stat_of(const Inode& inode);

struct AttributeChange {
  std::optional<uint32_t> permissions;  // the low twelve bits of the mode
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::optional<uint64_t> size;
  std::optional<WallTime> accessed;
  std::optional<WallTime> modified;
};

// Needs an exclusive pin. A large truncation that fails may have cut off part of what it should.
Status change_attributes(VolumeManager& manager, const Pin& pin, const AttributeChange& change,
                         WallTime now);

}  // namespace safius::fs
