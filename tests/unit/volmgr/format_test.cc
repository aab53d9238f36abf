#include <gtest/gtest.h>

#include "nbd_volmgr/stored_inode.h"
#include "tests/support/results.h"

namespace safius::testing {
namespace {

TEST(InodeFormat, ALaterVersionIsRefusedByName) {
  const std::string block = std::string("\0\2\0\0\0\1", 6) + std::string(48, 'x');
  EXPECT_TRUE(fails_with(InodeBlock::split(bytes_of(block)), Errc::kCorrupt, "format 2"));
}

TEST(InodeFormat, ARequiredFeatureIsRefusedByName) {
  const std::string field_one_is_four = "\x08\x04";
  EXPECT_TRUE(fails_with(StoredInode::parse(field_one_is_four), Errc::kUnsupported, "0x4"));
}

}  // namespace
}  // namespace safius::testing
