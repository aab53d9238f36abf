#pragma once

#include <cstdint>
#include <string>

#include "common/ids.h"
#include "common/ledger/rules.h"
#include "nbd_volmgr/blocks/codec.h"

namespace safius {

enum class FilegroupKind : uint8_t { kShare = 0, kVolume = 1 };

// Inodes that share a key and a list of members.
struct Filegroup {
  FilegroupId id{};
  std::string name;
  FilegroupKind kind = FilegroupKind::kShare;
  InodeNumber top{};
  Access access = Access::kNone;  // this user's
  std::string holder;             // who has the top inode in use as a volume, if anyone does
  bool held_exclusively = false;
  std::string owner;
  uint32_t key_epoch = 0;
  FilegroupId source{};        // set while inodes are moving in from there
  Codec codec = Codec::kNone;  // for the records that are written from now on
};

inline constexpr std::string_view kMainShare = "main";

}  // namespace safius
