// The parts of a store in a bucket that need no service. tests/e2e/test_s3.py has the rest.
#include "storaged/s3/page_cache.h"
#include "storaged/s3/segment_map.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"

namespace safius::storaged {
namespace {

using testing::fails_with;
using testing::must;

TEST(BucketUrl, IsPlainOrRefused) {
  EXPECT_EQ(must(BucketUrl::parse("s3://bucket/a/b/")).prefix, "a/b/");
  EXPECT_EQ(must(BucketUrl::parse("s3://bucket/")).str(), "s3://bucket");
  for (const char* text : {"s3://", "s3:///a", "s3://b//a", "s3://b/../c", "s3://b/a?x", "b/a"}) {
    EXPECT_TRUE(fails_with(BucketUrl::parse(text), Errc::kInvalid, "s3://BUCKET/PREFIX")) << text;
  }
  EXPECT_EQ(BucketUrl::parse("s3://id:secret@b").error().message.find("secret"), std::string::npos);
}

TEST(BucketUrl, GoesToTheEndpointOrElseToTheRegion) {
  BucketSettings settings{.url = {"bucket"}, .region = "eu-west-1"};
  EXPECT_EQ(settings.base_url(), "https://bucket.s3.eu-west-1.amazonaws.com/");
  settings.url.bucket = "a.b";
  EXPECT_EQ(settings.base_url(), "https://s3.eu-west-1.amazonaws.com/a.b/");
  settings.endpoint = "http://gateway:80";
  EXPECT_EQ(settings.base_url(), "http://gateway:80/a.b/");
}

TEST(BucketReplies, AListingIsWholeAndInOrderOrIsRefused) {
  const auto page = [](std::string_view head, std::string_view first, std::string_view second) {
    return fmt::format(
        "<ListBucketResult>{}<Contents><Key>{}</Key><Size>1</Size></Contents>"
        "<Contents><Key>{}</Key><Size>2</Size></Contents></ListBucketResult>",
        head, first, second);
  };
  const std::string last = "<IsTruncated>false</IsTruncated>";
  const std::string good = page(last, "p/b", "p/c");
  EXPECT_EQ(must(parse_listing(good, "p/", "p/a")).objects.at(1).bytes, 2U);
  for (const std::string& bad :
       {good.substr(0, good.size() - 19), page("", "p/b", "p/c"), page(last, "p/c", "p/b"),
        page(last, "p/a", "p/b"), page(last, "p/b", "q/c"), std::string("<html></html>"),
        page("<IsTruncated>true</IsTruncated>", "p/b", "p/c")}) {
    EXPECT_TRUE(fails_with(parse_listing(bad, "p/", "p/a"), Errc::kUnavailable)) << bad;
  }
}

TEST(BucketReplies, ARangeIsShortOnlyAtTheEndOfItsObject) {
  EXPECT_TRUE(is_whole_range("bytes 10-19/500", 10, 10, 10));
  EXPECT_TRUE(is_whole_range("bytes 10-14/15", 10, 10, 5));
  EXPECT_FALSE(is_whole_range("bytes 10-14/500", 10, 10, 5));
  EXPECT_FALSE(is_whole_range("bytes 0-9/500", 10, 10, 10));
  EXPECT_FALSE(is_whole_range("", 10, 10, 10));
}

TEST(SegmentMap, StepsOverHolesAndOnToTheNextPack) {
  SegmentMap map;
  for (const Segment& segment : {Segment{{1, 0}, 10}, {{1, 30}, 10}, {{3, 0}, 5}}) map.add(segment);
  const auto key_at = [&](uint64_t offset) {
    return map.at_or_after(1, offset).value_or(Segment()).name.key();
  };
  EXPECT_EQ(key_at(9), "packs/0000000000000001-0000000000");
  EXPECT_EQ(key_at(10), "packs/0000000000000001-0000000030");
  EXPECT_EQ(key_at(40), "packs/0000000000000003-0000000000");
  EXPECT_FALSE(map.at_or_after(3, 5));
  EXPECT_EQ(map.pack_sizes(), (std::map<PackId, uint64_t>{{1, 40}, {3, 5}}));
}

TEST(PageCache, GivesItsLatestPagesAndNeverOtherBytes) {
  const testing::TempDir dir;
  const auto cache = must(PageCache::open(system_disk(), dir / "cache", 10 * kPageBytes));
  const auto bytes_of_pack = [](PackId pack) {
    return std::string(2 * kPageBytes + 100, static_cast<char>(pack));
  };
  for (PackId pack = 1; pack <= 20; ++pack) cache->keep({pack, 7}, bytes_of(bytes_of_pack(pack)));
  EXPECT_LE(must(must(system_disk().open(dir / "cache", OpenMode::kRead))->size()),
            10 * kPageBytes);

  std::string tail(100, '\0');
  for (PackId pack = 1; pack <= 20; ++pack) {
    const bool is_hit = cache->read({pack, 7 + 2 * kPageBytes}, mutable_bytes_of(tail));
    EXPECT_EQ(is_hit, pack > 16) << pack;
    EXPECT_TRUE(!is_hit || bytes_of_pack(pack).ends_with(tail));
  }
  cache->forget(20);
  EXPECT_FALSE(cache->contains({20, 7}));
  const std::string zeros(10 * kPageBytes, '\0');
  must(must(system_disk().open(dir / "cache", OpenMode::kWrite))
           ->write_at(0, std::array{bytes_of(zeros)}));
  EXPECT_FALSE(cache->read({19, 7 + 2 * kPageBytes}, mutable_bytes_of(tail)));
}

}  // namespace
}  // namespace safius::storaged
