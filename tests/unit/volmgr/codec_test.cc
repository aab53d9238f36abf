#include "nbd_volmgr/blocks/codec.h"

#include "tests/unit/volmgr/volmgr_test.h"

namespace safius::testing {
namespace {

std::string frame_of(const std::string& record) {
  std::string frame(record.size() + 64, '\0');
  frame.resize(compress(bytes_of(record), mutable_bytes_of(frame)).value_or(0));
  return frame;
}

Result<std::string> opened(const std::string& block, size_t record_bytes) {
  std::string record(record_bytes, 'x');
  TRY(decompress(bytes_of(block), mutable_bytes_of(record)));
  return record;
}

TEST(Codec, FillsTheRestOfARecordWithZerosAndIgnoresPadding) {
  const std::string text = std::string(500, 'a') + pattern(100, 1);
  const std::string whole = text + std::string(kChunkBytes - text.size(), '\0');
  EXPECT_EQ(must(opened(frame_of(text), kChunkBytes)), whole);
  EXPECT_EQ(must(opened(frame_of(text) + std::string(9, '\0'), kChunkBytes)), whole);
}

TEST(Codec, GivesUpWhenTheFrameDoesNotFit) {
  std::string room(kChunkBytes - 1, '\0');
  EXPECT_FALSE(compress(bytes_of(pattern(kChunkBytes, 1)), mutable_bytes_of(room)));
}

TEST(Codec, RefusesWhatAnotherWriterCouldAbuse) {
  const std::string frame = frame_of(std::string(kChunkBytes, 'a') + pattern(100, 1));
  const std::string skippable("\x50\x2a\x4d\x18\0\0\0\0", 8);
  const std::string legacy = "\x27" + frame.substr(1);
  for (const std::string& block : {frame + frame, frame + "x", skippable + frame, legacy}) {
    EXPECT_TRUE(fails_with(opened(block, kMiB), Errc::kCorrupt, "zstd frame"));
  }
  for (size_t size = 0; size < frame.size(); ++size) {
    EXPECT_TRUE(fails_with(opened(frame.substr(0, size), kMiB), Errc::kCorrupt));
  }
  const std::string bomb = frame_of(std::string(64 * kMiB, '\0'));
  ASSERT_LT(bomb.size(), kChunkBytes);
  EXPECT_TRUE(fails_with(opened(bomb, kChunkBytes), Errc::kCorrupt, "4096 bytes or fewer"));
  EXPECT_TRUE(fails_with(opened(frame, kChunkBytes), Errc::kCorrupt, "4096 bytes or fewer"));
}

}  // namespace
}  // namespace safius::testing
