#include "fs/directory_tree.h"

#include <random>
#include <set>

#include "tests/support/results.h"
#include "tests/unit/fs/memory_pages.h"

namespace safius::fs {
namespace {

using namespace safius::testing;

Link file(uint64_t number) { return {InodeNumber{number}, 8}; }

struct Listed {
  uint64_t key;
  std::string name;
  Link link;
};

class DirectoryTreeTest : public ::testing::Test {
 protected:
  Status put(const std::string& name, Link link) {
    DirectoryTree tree(pages_);
    TRY(tree.put(name, link));
    pages_.store(tree);
    return {};
  }
  Status erase(const std::string& name) {
    DirectoryTree tree(pages_);
    TRY(tree.erase(name));
    pages_.store(tree);
    return {};
  }
  Result<std::optional<Link>> find(const std::string& name) {
    return DirectoryTree(pages_).find(name);
  }
  Result<std::vector<Listed>> list(uint64_t after = 0, size_t most = SIZE_MAX) {
    std::vector<Listed> listed;
    TRY(DirectoryTree(pages_).list(after, [&](uint64_t key, std::string_view name, Link link) {
      listed.push_back({key, std::string(name), link});
      return listed.size() < most;
    }));
    return listed;
  }
  void expect_contents(const std::map<std::string, Link>& model) {
    std::map<std::string, Link> found;
    uint64_t last_key = 2;
    for (const Listed& entry : must(list())) {
      EXPECT_GT(entry.key, last_key);
      last_key = entry.key;
      found.emplace(entry.name, entry.link);
    }
    EXPECT_LT(last_key, kKeyEnd);
    EXPECT_TRUE(found == model);
    EXPECT_EQ(must(DirectoryTree(pages_).is_empty()), model.empty());
  }
  int depth() { return pages_.pages.at(0)[1] + 1; }
  RawEntry entry(const std::string& name, uint64_t slot = 0) {
    return {key_of_hash(pages_.hash_name(name)) + slot, name};
  }
  void expect_unlistable(const std::vector<std::string>& raw_pages) {
    pages_ = {};
    for (size_t i = 0; i < raw_pages.size(); ++i) pages_.set(i, raw_pages[i]);
    EXPECT_TRUE(fails_with(list(), Errc::kCorrupt)) << to_hex(bytes_of(raw_pages[0]));
  }

  MemoryPages pages_;
};

TEST_F(DirectoryTreeTest, AgreesWithAMapWhileItGrowsAndEmpties) {
  for (const unsigned seed : {1, 2}) {
    SCOPED_TRACE(seed);
    std::mt19937 random(seed);
    std::map<std::string, Link> model;
    for (int step = 0; step < 14000; ++step) {
      // Up to eight names share each hash, and most are long, so that the tree gets deep.
      const uint64_t family = random() % 1500;
      std::string name = fmt::format("{}#{}", family, random() % kSlotsPerHash);
      name.resize(family % 4 == 0 ? name.size() : 255 - family % 3, 'x');
      const auto known = model.find(name);
      ASSERT_EQ(must(find(name)),
                known == model.end() ? std::nullopt : std::optional(known->second));
      if (random() % 5 != 0) {
        must(put(name, model[name] = file(step)));
      } else {
        EXPECT_EQ(erase(name).has_value(), model.erase(name) == 1);
      }
    }
    expect_contents(model);
    EXPECT_EQ(depth(), 3);

    while (!model.empty()) {
      must(erase(model.begin()->first));
      model.erase(model.begin());
      if (model.size() % 2000 == 1) expect_contents(model);
    }
    expect_contents({});
    EXPECT_EQ(pages_.pages, (std::map<uint64_t, std::string>{{0, raw_leaf({})}}));
  }
}

TEST_F(DirectoryTreeTest, WritesTheDocumentedBytes) {
  must(put("a#1", file(uint64_t{1} << 32)));
  must(put("a#2", file(uint64_t{1} << 32)));
  EXPECT_EQ(pages_.pages.at(0), raw_leaf({entry("a#1"), entry("a#2", 1)}));
}

TEST_F(DirectoryTreeTest, RefusesANinthNameOfOneHashUntilASlotIsFree) {
  for (int i = 0; i < 8; ++i) must(put(fmt::format("a#{}", i), file(i)));
  EXPECT_TRUE(fails_with(put("a#8", file(8)), Errc::kNoSpace));
  const uint64_t freed_key = must(list()).at(3).key;
  must(erase("a#3"));
  must(put("a#8", file(8)));
  EXPECT_EQ(must(list(freed_key - 1, 1)).at(0).name, "a#8");
}

TEST_F(DirectoryTreeTest, AListingResumesAcrossSplitsAndRemovals) {
  std::set<std::string> unseen;
  for (int i = 0; i < 1000; ++i) must(put(*unseen.insert(fmt::format("old{}", i)).first, file(i)));
  int added = 0;
  for (uint64_t after = 0;;) {
    const std::vector<Listed> batch = must(list(after, 37));
    if (batch.empty()) break;
    for (const Listed& listed : batch) {
      if (!listed.name.starts_with("old")) continue;
      EXPECT_EQ(unseen.erase(listed.name), 1);
      must(put(fmt::format("a much longer new name {}", ++added), file(1)));
    }
    must(erase(batch.back().name));
    after = batch.back().key;
  }
  EXPECT_TRUE(unseen.empty());
  EXPECT_TRUE(must(list(UINT64_MAX)).empty());
}

TEST_F(DirectoryTreeTest, AChangeTouchesOnlyOnePathFromTheRoot) {
  for (int i = 0; i < 5000; ++i) {
    DirectoryTree tree(pages_);
    pages_.reads = 0;
    must(tree.put(fmt::format("{:>250}", i), file(i)));
    pages_.store(tree);
    ASSERT_LE(pages_.reads, depth());
    ASSERT_LE(tree.changes().size(), 2 * depth() - 1);
  }
  EXPECT_EQ(depth(), 3);
}

TEST_F(DirectoryTreeTest, LaterEditsSeeEarlierOnesBeforeAnyIsStored) {
  DirectoryTree tree(pages_);
  for (int i = 0; i < 500; ++i) must(tree.put(fmt::format("{:>100}", i), file(i)));
  for (int i = 1; i < 500; ++i) must(tree.erase(fmt::format("{:>100}", i)));
  expect_contents({});
  pages_.store(tree);
  expect_contents({{fmt::format("{:>100}", 0), file(0)}});
}

TEST_F(DirectoryTreeTest, RefusesBadNames) {
  for (const std::string& name : std::vector<std::string>{"", ".", "..", "a/b", {"a\0b", 3}}) {
    EXPECT_TRUE(fails_with(put(name, file(1)), Errc::kInvalid));
    expect_unlistable({raw_leaf({entry(name)})});
  }
  EXPECT_TRUE(fails_with(put(std::string(256, 'n'), file(1)), Errc::kNameTooLong));
}

TEST_F(DirectoryTreeTest, RejectsMalformedLeaves) {
  expect_unlistable({raw_leaf({entry("a#1", 1), entry("a#2", 0)})});
  expect_unlistable({raw_leaf({entry("a#1"), entry("a#2")})});
  expect_unlistable({raw_leaf({entry("a"), entry("a", 1)})});
  expect_unlistable({raw_leaf({{entry("a").key, "b"}})});
  expect_unlistable({raw_leaf({{2, "a"}})});
  expect_unlistable({raw_leaf({{kKeyEnd, "a"}})});
  expect_unlistable({raw_leaf({{.key = entry("a").key, .name = "a", .type = 3}})});
  expect_unlistable({std::string("\2\0\0\0", 4)});
  expect_unlistable({std::string("\1\0\xff\xff", 4)});

  std::vector<RawEntry> too_many;
  for (uint64_t key = 8; key < 8 + 15; ++key) too_many.push_back({key, std::string(255, 'n')});
  too_many.back().name.resize(250);
  too_many.push_back({100, "n"});
  expect_unlistable({raw_leaf(too_many).substr(0, kPageBytes)});
}

TEST_F(DirectoryTreeTest, RejectsMalformedBranches) {
  const std::string leaf = raw_leaf({entry("a")});
  const uint64_t above = entry("a").key + 8;
  expect_unlistable({raw_branch(1, {})});
  expect_unlistable({raw_branch(1, {{0, 0}})});
  expect_unlistable({raw_branch(1, {{0, 2}}), leaf});
  expect_unlistable({raw_branch(1, {{0, UINT64_MAX}}), leaf});
  expect_unlistable({raw_branch(1, {{8, 1}}), leaf});
  expect_unlistable({raw_branch(2, {{0, 1}}), leaf});
  expect_unlistable({raw_branch(2, {{0, 1}}), raw_branch(1, {{0, 1}})});
  expect_unlistable({raw_branch(200, {{0, 1}}), leaf});
  expect_unlistable({raw_branch(1, {{0, 1}}), raw_leaf({})});
  expect_unlistable({raw_branch(1, {{0, 1}}), ""});
  expect_unlistable({raw_branch(1, {{0, 1}, {above, 1}}), leaf});
  expect_unlistable({raw_branch(1, {{0, 1}, {above + 1, 2}}), leaf, leaf});
  expect_unlistable({raw_branch(1, {{0, 1}, {above, 2}, {above, 3}}), leaf, leaf, leaf});
}

TEST_F(DirectoryTreeTest, HasSixteenLevelsAndNoMore) {
  const auto chain = [&](uint8_t levels) {
    std::vector<std::string> raw_pages;
    for (uint8_t page = 1; page < levels; ++page) {
      raw_pages.push_back(raw_branch(levels - page, {{0, page}}));
    }
    raw_pages.push_back(raw_leaf({entry("a")}));
    return raw_pages;
  };
  const std::vector<std::string> deepest = chain(16);
  for (size_t i = 0; i < deepest.size(); ++i) pages_.set(i, deepest[i]);
  EXPECT_EQ(must(list()).size(), 1U);
  expect_unlistable(chain(17));
}

TEST_F(DirectoryTreeTest, DamageAnywhereGivesAnAnswerOrAnError) {
  for (int i = 0; i < 60; ++i) must(put(fmt::format("{:>200}", i), file(i)));
  const MemoryPages intact = pages_;
  std::mt19937 random(7);
  int rejected = 0;
  for (int round = 0; round < 1500; ++round) {
    pages_ = intact;
    std::string& page = pages_.pages.at(random() % pages_.count);
    page[random() % std::min<size_t>(page.size(), round % 2 == 0 ? 40 : kPageBytes)] =
        static_cast<char>(random() % (round % 3 == 0 ? 8 : 256));
    rejected += list() ? 0 : 1;
    for (int i = 0; i < 20; ++i) {
      const std::string name = fmt::format("{:>200}", random() % 90);
      const Status status = i % 2 == 0 ? put(name, file(1)) : erase(name);
      ASSERT_TRUE(status || status.error().code == Errc::kCorrupt ||
                  status.error().code == Errc::kNotFound);
    }
  }
  EXPECT_GT(rejected, 1000);
}

}  // namespace
}  // namespace safius::fs
