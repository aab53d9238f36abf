#include "common/text.h"

#include "common/limits.h"
#include "tests/support/results.h"

namespace safius::testing {
namespace {

using namespace std::literals;

TEST(Printable, KeepsTextAndEscapesTheRest) {
  EXPECT_EQ(printable("naïve 日本 😀"), "naïve 日本 😀");
  EXPECT_EQ(printable("a\n\x1b[0m\x7f\0"sv), "a\\x0a\\x1b[0m\\x7f\\x00");
  EXPECT_EQ(printable("\xc2\x9b"), "\\xc2\\x9b");           // a control of the second set
  EXPECT_EQ(printable("\xc0\xaf"), "\\xc0\\xaf");           // overlong
  EXPECT_EQ(printable("\xed\xa0\x80"), "\\xed\\xa0\\x80");  // a surrogate
  EXPECT_EQ(printable("\xe6z\xe6\x97"), "\\xe6z\\xe6\\x97");
  EXPECT_EQ(printable("\u2028"), "\\xe2\\x80\\xa8");
}

TEST(Quote, CutsBetweenCharacters) {
  EXPECT_EQ(quote(""), "''");
  const std::string most(299, 'a');
  EXPECT_EQ(quote(most + "b"), "'" + most + "b'");
  EXPECT_EQ(quote(most + "日本"), "'" + most + "...'");
}

TEST(TrimAndSplit, HandleTheEnds) {
  EXPECT_EQ(trim("\u00a0 \ta b\r\n\u200b"), "a b");
  EXPECT_EQ(trim("  "), "");
  EXPECT_EQ(split("a,,b,", ','), (std::vector{"a"sv, ""sv, "b"sv}));
  EXPECT_TRUE(split("", ',').empty());
}

TEST(ParseSize, TakesEverySpelling) {
  for (const char* text : {"1073741824", "1g", "1G", "1GB", "1GiB", "1gib", "1 GiB", "1024m"}) {
    EXPECT_EQ(must(parse_size(text)), kGiB) << text;
  }
  EXPECT_EQ(must(parse_size("0")), 0U);
  EXPECT_EQ(must(parse_size("512B")), 512U);
  EXPECT_EQ(must(parse_size("1.5T")), 1536 * kGiB);
  EXPECT_EQ(must(parse_size("0.1k")), 102U);
  EXPECT_EQ(must(parse_size("18446744073709551615")), ~uint64_t{0});
}

TEST(ParseSize, RefusesWhatIsNotOne) {
  for (const char* text : {"", "G", "-1", "+1", "1.", ".5G", "1.5", "1,5G", "1,024", "1e3", "0x10",
                           "1GG", "1iB", "1 ", "1X", "nan", "16E", "18446744073709551616"}) {
    EXPECT_TRUE(fails_with(parse_size(text), Errc::kInvalid, "size")) << text;
  }
}

TEST(FormatSize, RoundsToATenth) {
  EXPECT_EQ(format_size(1023), "1023 B");
  EXPECT_EQ(format_size(1024), "1 KiB");
  EXPECT_EQ(format_size(kMiB - 1), "1 MiB");
  EXPECT_EQ(format_size(1536 * kMiB), "1.5 GiB");
  EXPECT_EQ(format_size(~uint64_t{0}), "16 EiB");
}

TEST(ParseDuration, TakesUnitsAndRefusesTheRest) {
  EXPECT_EQ(must(parse_duration("250ms")), 250ms);
  EXPECT_EQ(must(parse_duration("15")), 15s);
  EXPECT_EQ(must(parse_duration("1.5S")), 1500ms);
  EXPECT_EQ(must(parse_duration("2m")), 2min);
  EXPECT_EQ(must(parse_duration("1h")), 1h);
  EXPECT_EQ(must(parse_duration("7d")), 168h);
  for (const char* text : {"", "s", "-1s", "1w", "1m30s", "soon", "40000d"}) {
    EXPECT_TRUE(fails_with(parse_duration(text), Errc::kInvalid, "duration")) << text;
  }
}

TEST(CheckName, AllowsOnlyPlainNames) {
  for (const std::string& name : {"a"s, "0"s, "vm-1.disk_A"s, std::string(64, 'x')}) {
    EXPECT_TRUE(check_name("volume", name)) << name;
  }
  for (const std::string& name : {""s, "-a"s, ".a"s, "a/b"s, "a b"s, "é"s, std::string(65, 'x')}) {
    EXPECT_TRUE(fails_with(check_name("volume", name), Errc::kInvalid, "volume name")) << name;
  }
}

TEST(NormaliseText, ReadsWhatEditorsSave) {
  for (const std::string_view bytes :
       {"a\né\n"sv, "\ufeffa\r\né\r\n"sv, "a\ré\r\x1a"sv, "\ufeffa\n\ufeffé\n"sv,
        "\xff\xfe\x61\0\n\0\xe9\0\n\0"sv, "\xfe\xff\0a\0\n\0\xe9\0\n"sv, "a\0\n\0\xe9\0\n\0"sv,
        "\0a\0\n\0\xe9\0\n"sv, "\xff\xfe\0\0a\0\0\0\n\0\0\0\xe9\0\0\0\n\0\0\0"sv}) {
    EXPECT_EQ(must(normalise_text(bytes)), "a\né\n") << printable(bytes);
  }
  EXPECT_EQ(must(normalise_text("\xff\xfe\x3d\xd8\0\xde"sv)), "😀");
  EXPECT_EQ(must(normalise_text("caf\xe9")), "caf\xe9");
  EXPECT_EQ(must(normalise_text("")), "");
}

TEST(NormaliseText, RefusesWhatIsNotText) {
  for (const std::string_view bytes : {"ab\0c"sv, "\xff\xfe\x61"sv, "\xff\xfe\x3d\xd8"sv}) {
    EXPECT_TRUE(fails_with(normalise_text(bytes), Errc::kInvalid, "UTF-8")) << printable(bytes);
  }
}

}  // namespace
}  // namespace safius::testing
