#include "common/options.h"

#include <filesystem>

#include "tests/support/results.h"

namespace safius::testing {
namespace {

using Words = std::vector<std::string>;

struct Bound {
  Bound() {
    options.flag("verbose,v", &verbose, "say more");
    options.text("name,n", &name, "a name");
    options.texts("tag", &tags, "a tag");
    options.number("count", &count, "a count");
    options.size("cache-size", &bytes, "a size");
    options.duration("lease", &lease, "a time");
    options.hex("key", key, "a key");
    options.path("data", &data, "a path");
    options.endpoints("listen", &listen, "an endpoint");
  }
  Result<Words> arguments(const Words& words) { return options.parse_arguments(words); }
  Status file(std::string_view text) { return options.parse_file("/etc/s/x.conf", text); }

  Options options;
  bool verbose = false;
  std::string name = "default";
  Words tags = {"default"};
  uint64_t count = 0;
  uint64_t bytes = 0;
  Duration lease{};
  std::array<uint8_t, 2> key = {};
  std::string data;
  std::vector<Endpoint> listen;
};

TEST(Arguments, MixOptionsAndWords) {
  Bound bound;
  EXPECT_EQ(must(bound.arguments({"a",
                                  "--verbose",
                                  "b",
                                  "-n",
                                  "x y",
                                  "--tag=1",
                                  "--tag",
                                  "2",
                                  "--count",
                                  "7",
                                  "--cache-size=4k",
                                  "--lease",
                                  "2s",
                                  "--key",
                                  "aB01",
                                  "--data",
                                  "./d/",
                                  "-",
                                  "",
                                  "--",
                                  "--tag"})),
            (Words{"a", "b", "-", "", "--tag"}));
  EXPECT_TRUE(bound.verbose);
  EXPECT_EQ(bound.name, "x y");
  EXPECT_EQ(bound.tags, (Words{"1", "2"}));
  EXPECT_EQ(bound.count, 7U);
  EXPECT_EQ(bound.bytes, 4096U);
  EXPECT_EQ(bound.lease, std::chrono::seconds(2));
  EXPECT_EQ(to_hex(bound.key), "ab01");
  EXPECT_EQ(bound.data, std::filesystem::current_path() / "d");
}

TEST(Arguments, AFlagTakesAnAttachedValue) {
  Bound bound;
  must(bound.arguments({"--verbose=yes"}));
  EXPECT_TRUE(bound.verbose);
  must(bound.arguments({"--verbose=False"}));
  EXPECT_FALSE(bound.verbose);
}

TEST(Arguments, ErrorsNameTheOption) {
  const std::vector<std::pair<Words, std::string>> cases = {
      {{"--verb"}, "unknown option '--verb'"},
      {{"-x"}, "unknown option '-x'"},
      {{"--name"}, "--name"},
      {{"--name", "--verbose"}, "--name"},
      {{"-n", "a", "--name", "b"}, "--name is given twice"},
      {{"--verbose=maybe"}, "--verbose: 'maybe'"},
      {{"--verbose="}, "--verbose"},
      {{"--count", "-1"}, "--count: '-1'"},
      {{"--cache-size", "big"}, "--cache-size: 'big'"},
      {{"--key", "abcdef"}, "4 hexadecimal digits"},
      {{"--data", ""}, "--data: the path is empty"},
      {{"--listen", "nowhere"}, "--listen"},
  };
  for (const auto& [words, cause] : cases) {
    EXPECT_TRUE(fails_with(Bound().arguments(words), Errc::kInvalid, cause)) << cause;
  }
}

TEST(ConfigFile, ToleratesSpacingAndComments) {
  Bound bound;
  must(
      bound.file("\ufeff# note\r\n\r\n  name\t=  a#b c  # why\r\n; note\r\nverbose=on\r\n"
                 "tag = \" x # \\\"y\\\"\" # why\r\ntag =\r\ncount\u00a0=\u00a03"));
  EXPECT_EQ(bound.name, "a#b c");
  EXPECT_TRUE(bound.verbose);
  EXPECT_EQ(bound.tags, (Words{" x # \"y\"", ""}));
  EXPECT_EQ(bound.count, 3U);
}

TEST(ConfigFile, PathsStartFromItsDirectory) {
  Bound bound;
  must(bound.file("data = ../d\nlisten = unix:s.sock\nlisten = unix:/s\nlisten = [::1]:80\n"));
  EXPECT_EQ(bound.data, "/etc/s/../d");
  ASSERT_EQ(bound.listen.size(), 3U);
  EXPECT_EQ(bound.listen[0].str(), "unix:/etc/s/s.sock");
  EXPECT_EQ(bound.listen[1].str(), "unix:/s");
  EXPECT_EQ(bound.listen[2].str(), "[::1]:80");
}

TEST(ConfigFile, YieldsToArguments) {
  Bound bound;
  must(bound.arguments({"--name=argument", "--tag=argument"}));
  must(bound.file("name = file\ntag = file\ncount = 1\n"));
  EXPECT_EQ(bound.name, "argument");
  EXPECT_EQ(bound.tags, Words{"argument"});
  EXPECT_EQ(bound.count, 1U);
}

TEST(ConfigFile, ErrorsGiveFileLineAndCause) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"[section]", "expected 'key = value'"},
      {"colour = blue", "unknown setting 'colour'; the known ones are cache-size, count"},
      {"Cache_Size = 1", "unknown setting 'Cache_Size'; write it as 'cache-size'"},
      {"count = 2", "count is already set on line 1"},
      {"lease = soon", "lease: 'soon' is not a duration"},
      {"name = \"open", "name: the closing quote is missing"},
      {"name = \"a\" b", "name: 'b' follows the closing quote"},
  };
  for (const auto& [line, cause] : cases) {
    EXPECT_TRUE(fails_with(Bound().file("count = 1\r\n\r\n" + line), Errc::kInvalid,
                           "/etc/s/x.conf, line 3: " + cause));
  }
}

TEST(ConfigFile, MaySkipUnknownSettings) {
  Bound bound;
  bound.options.skip_unknown_settings();
  must(bound.file("colour = blue\ncount = 1\n"));
  EXPECT_EQ(bound.count, 1U);
}

TEST(ConfigFile, ReadsBackWhatIsSpelt) {
  for (const std::string value : {"/plain path", " edge ", "a #b", "#", "\"q\"", "a\\ #\\", ""}) {
    Bound bound;
    must(bound.file("name = " + spell_setting(value)));
    EXPECT_EQ(bound.name, value);
  }
  EXPECT_EQ(spell_setting("/plain path"), "/plain path");
}

TEST(Require, SaysWhatToAdd) {
  Bound bound;
  EXPECT_TRUE(fails_with(bound.options.require({"name"}), Errc::kInvalid, "add --name"));
  must(bound.file("count = 0"));
  EXPECT_TRUE(bound.options.require({"count"}));
  EXPECT_TRUE(fails_with(bound.options.require({"count", "name"}), Errc::kInvalid,
                         "'name = ...' to /etc/s/x.conf"));
}

TEST(Help, ListsEachOptionOnce) {
  const std::string help = Bound().options.help();
  EXPECT_NE(help.find("--cache-size SIZE"), std::string::npos);
  EXPECT_EQ(help.find("--verbose"), help.rfind("--verbose"));
}

}  // namespace
}  // namespace safius::testing
