#include <gtest/gtest.h>

#include "tests/support/results.h"
#include "tests/unit/fs/memory_pages.h"
#include "tests/unit/properties/property.h"

namespace safius::testing {
namespace {

// A directory beside a map of its names.
class TwinDirectory {
 public:
  // A move takes a run of names. Up to ten of them have each hash.
  void play(const Move& move) {
    fs::DirectoryTree tree(pages_);
    for (unsigned i = 0; i <= move.amount % 40U; ++i) {
      const unsigned number = (move.place + i) % 600;
      std::string name = fmt::format("{}#{}", number < 100 ? number / 10 : number, number);
      name.resize(number % 3 == 0 ? 8 : fs::kMaxEntryNameBytes, '.');
      move.action % 3 == 2 ? erase(tree, name) : put(tree, name, {InodeNumber{move.detail}, 8});
    }
    pages_.store(tree);
  }

  // Entries keep their keys, so that a listing can go on from any of them.
  void compare(uint16_t resume_at) {
    const std::vector<Listed> all = list_after(0);
    DEMAND(all.size() == model_.size());
    for (const auto& [key, name, link] : all) {
      Entry& entry = model_.at(name);
      if (entry.key == 0) entry.key = key;
      DEMAND(entry.key == key && entry.link == link);
    }
    if (all.empty()) return;
    const auto last_seen = all.begin() + static_cast<ptrdiff_t>(resume_at % all.size());
    DEMAND(list_after(std::get<0>(*last_seen)) == std::vector(last_seen + 1, all.end()));
  }

  void empty() {
    fs::DirectoryTree tree(pages_);
    while (!model_.empty()) erase(tree, std::string(model_.begin()->first));
    pages_.store(tree);
    DEMAND(must(fs::DirectoryTree(pages_).is_empty()) && pages_.pages.size() <= 1);
  }

 private:
  struct Entry {
    fs::Link link;
    uint64_t key = 0;
  };
  using Listed = std::tuple<uint64_t, std::string, fs::Link>;

  void put(fs::DirectoryTree& tree, const std::string& name, fs::Link link) {
    const std::string stem = name.substr(0, name.find('#'));
    const auto alike =
        std::distance(model_.lower_bound(stem + "#"), model_.lower_bound(stem + "$"));
    const bool fits = model_.contains(name) || std::cmp_less(alike, fs::kSlotsPerHash);
    DEMAND(tree.put(name, link).has_value() == fits);
    if (fits) model_[name].link = link;
    DEMAND(must(tree.find(name)) == (fits ? std::optional(link) : std::nullopt));
  }

  void erase(fs::DirectoryTree& tree, const std::string& name) {
    DEMAND(tree.erase(name).has_value() == (model_.erase(name) == 1));
    DEMAND(!must(tree.find(name)));
  }

  std::vector<Listed> list_after(uint64_t after) const {
    std::vector<Listed> listed;
    must(fs::DirectoryTree(pages_).list(after,
                                        [&](uint64_t key, std::string_view name, fs::Link link) {
                                          DEMAND(std::exchange(after, key) < key);
                                          listed.emplace_back(key, name, link);
                                          return true;
                                        }));
    return listed;
  }

  MemoryPages pages_;
  std::map<std::string, Entry> model_;
};

TEST(DirectoryTree, ActsAsAMapWithStableKeysAndLeavesNoPage) {
  for_all_moves(100, 60, [](const Moves& moves) {
    TwinDirectory directory;
    for (const Move& move : moves) {
      directory.play(move);
      if (move.detail % 4 == 0) directory.compare(move.amount);
    }
    directory.compare(0);
    directory.empty();
  });
}

}  // namespace
}  // namespace safius::testing
