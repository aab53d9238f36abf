#include <gtest/gtest.h>

#include "common/wire/message.h"
#include "nbd_volmgr/inode.pb.h"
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

// Protobuf would reserve memory for the string, on the word of the time that it stands in.
TEST(InodeFormat, AFieldThatOutrunsTheBlockIsRefusedUnread) {
  stored::Inode inode;
  inode.mutable_modified();
  std::string bytes = inode.SerializeAsString();
  bytes.pop_back();
  bytes += "\xff\xff\xff\x7f\x7a\xff\xff\xff\x08" + std::string(64, 'x');
  inode.Clear();
  EXPECT_FALSE(parse_message(bytes, inode));
  EXPECT_FALSE(inode.has_modified());
  EXPECT_TRUE(fails_with(StoredInode::parse(bytes), Errc::kCorrupt));
}

}  // namespace
}  // namespace safius::testing
