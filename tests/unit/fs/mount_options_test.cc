#include "fs/mount_options.h"

#include "tests/support/results.h"

namespace safius::fs {
namespace {

using namespace safius::testing;

TEST(MountOptionsTest, WhatFstabAddsChangesNothing) {
  Settings settings;
  const MountFlags flags = must(parse_mount_options(
      "defaults,nofail,_netdev,noauto,x-systemd.automount,,comment=x,relatime", settings));
  EXPECT_FALSE(flags.read_only || flags.suid || flags.dev || flags.allow_other);
  EXPECT_TRUE(flags.exec);
}

TEST(MountOptionsTest, TheLastWordWins) {
  Settings settings;
  const MountFlags flags =
      must(parse_mount_options("rw,ro,suid,dev,nodev,cache-size=1G,cache-size=64M", settings));
  EXPECT_TRUE(flags.read_only && flags.suid);
  EXPECT_FALSE(flags.dev);
  EXPECT_EQ(settings.cache_bytes, 64 * kMiB);
}

TEST(MountOptionsTest, NamesWhatItRefuses) {
  Settings settings;
  EXPECT_TRUE(fails_with(parse_mount_options("ro,fast", settings), Errc::kInvalid, "'fast'"));
  EXPECT_TRUE(fails_with(parse_mount_options("uid=5", settings), Errc::kInvalid, "'uid=5'"));
  EXPECT_TRUE(fails_with(parse_mount_options("cache-size=big", settings), Errc::kInvalid, "big"));
}

}  // namespace
}  // namespace safius::fs
