#pragma once

#include "lhashd/tables.h"

// fsck's keys in Table::kRepairs. The comments give the values.
namespace safius::lhashd {

// Nothing. The mount with this nonce was barred.
inline std::string barred_key(const Nonce& nonce) {
  return key_of(Table::kRepairs, uint8_t{'B'}, nonce);
}

// NumberRow, the filegroup from which inodes moved into this share.
inline std::string moved_from_key(FilegroupId share) {
  return key_of(Table::kRepairs, uint8_t{'M'}, share);
}

// NumberRow, a mount id that is at least that of every mount before the latest `recover` or
// `accept-loss`. No writer answers for the tree of an inode that such a mount made.
inline std::string excused_mounts_key() { return key_of(Table::kRepairs, uint8_t{'X'}); }

}  // namespace safius::lhashd
