#pragma once

#include <cstdint>

#include "fs/names.h"

namespace safius::fs {

enum class RenameMode : uint8_t { kReplace, kNoReplace, kExchange };

struct Renamed {
  Orphan orphan;  // the inode that was replaced, if that was its last name
  InodeNumber moved{};
  InodeNumber swapped{};  // in an exchange
  Pin from_directory;
  Pin to_directory;  // empty if it is the same
};

// renameat2(2): atomic across fileservers, and a failure changes nothing. The caller holds no pin.
Result<Renamed> rename(const Names& names, EntryName from, EntryName to, RenameMode mode,
                       const Caller& caller);

}  // namespace safius::fs
