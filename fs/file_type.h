#pragma once

#include <sys/stat.h>

#include <cstdint>

// The kinds of inode, as a mode has them and as a directory entry does.
namespace safius::fs {

constexpr uint8_t link_type_of(uint32_t mode) {
  return static_cast<uint8_t>((mode & S_IFMT) >> 12);
}
constexpr uint32_t mode_of_link_type(uint8_t type) { return uint32_t{type} << 12; }

inline constexpr uint8_t kDirectoryType = link_type_of(S_IFDIR);

constexpr bool is_link_type(uint8_t type) {
  switch (mode_of_link_type(type)) {
    case S_IFREG:
    case S_IFDIR:
    case S_IFLNK:
    case S_IFCHR:
    case S_IFBLK:
    case S_IFIFO:
    case S_IFSOCK:
      return true;
    default:
      return false;
  }
}

}  // namespace safius::fs
