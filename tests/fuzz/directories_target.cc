// A directory whose pages another writer made, which is then listed and changed.
#include <map>

#include "fs/directory_tree.h"
#include "tests/fuzz/cast.h"
#include "tests/fuzz/target.h"
#include "tests/unit/fs/memory_pages.h"

namespace safius::fuzz {
namespace {

using Entries = std::map<std::string, fs::Link>;

constexpr size_t kMostEdits = 24;

// A name's first byte is its hash, so the fuzzer can put names in their places, and collide them.
class TransparentPages final : public testing::MemoryPages {
 public:
  uint64_t hash_name(std::string_view name) const override {
    return uint64_t{take_byte(name)} << 56;
  }
};

// Whatever is listed is in order, and is what a lookup gives.
std::optional<Entries> listing_of(const TransparentPages& pages) {
  const fs::DirectoryTree tree(pages);
  Entries entries;
  uint64_t last = 0;
  const Status listed = tree.list(0, [&](uint64_t key, std::string_view name, fs::Link link) {
    INVARIANT(std::exchange(last, key) < key && entries.emplace(name, link).second);
    INVARIANT(sure(tree.find(name)) == link);
    return true;
  });
  if (!accepted(listed)) return std::nullopt;
  INVARIANT(sure(tree.is_empty()) == entries.empty());
  return entries;
}

// An edit is the name's first byte, then a byte with the action, the name's length and its filler.
void apply_edits(std::string_view edits, TransparentPages& pages, std::optional<Entries>& model) {
  while (!edits.empty()) {
    const uint8_t hash = take_byte(edits);
    const uint8_t how = take_byte(edits);
    const std::string name = tagged(hash, std::string((how & 2) != 0 ? 254 : 1, 'a' + (how >> 4)));
    if (!fs::check_entry_name(name)) continue;
    const bool is_put = (how & 1) != 0;
    const fs::Link link{InodeNumber{raw(kInode) + how}, 8};

    fs::DirectoryTree tree(pages);
    const Status done = is_put ? tree.put(name, link) : tree.erase(name);
    if (accepted(done)) pages.store(tree);
    if (!model) continue;
    if (!is_put) {
      INVARIANT(done.has_value() == (model->erase(name) == 1));
    } else if (done) {
      (*model)[name] = link;
    } else {
      INVARIANT(done.error().code == Errc::kNoSpace);
    }
  }
}

// The parts are edits, and then pages. A directory that lists without an error must behave as a
// map does from then on. Any other may fail, but never overflow a page.
bool check_directory(std::string_view input) {
  const auto parts = parts_of(input);
  TransparentPages pages;
  for (size_t i = 1; i < parts.size(); ++i) {
    pages.set(i - 1, std::string(parts[i].substr(0, fs::kPageBytes)));
  }
  std::optional<Entries> model = listing_of(pages);
  apply_edits(parts[0].substr(0, 2 * kMostEdits), pages, model);
  const std::optional<Entries> after = listing_of(pages);
  INVARIANT(!model || after == model);
  return model.has_value();
}

std::string directory_after(std::string_view edits, const std::string& next_edits) {
  TransparentPages pages;
  std::optional<Entries> model = Entries();
  apply_edits(edits, pages, model);
  std::vector<std::string> parts{next_edits};
  for (uint64_t number = 0; number < pages.count; ++number) parts.push_back(pages.pages[number]);
  return joined(parts);
}

}  // namespace

Target directories_target() {
  using testing::raw_branch;
  using testing::raw_leaf;
  const auto key_of = [](char first) { return testing::key_of_hash(uint64_t{1} * first << 56); };
  const auto leaf_of = [&](char first) { return raw_leaf({{key_of(first), {first, 'a'}}}); };
  // '1' puts a short name and '3' a long one; '0' and '2' erase them.
  return {{check_directory,
           {directory_after("a1b1c1", "d1a0"),
            directory_after("a3b3c3d3e3f3g3h3i3j3k3l3m3n3", "o3p3a2"),
            joined({"a3aCaSacas!3b3c3d3e3f3g3h3i3j3k3l3"}),
            joined({std::string("a\0k\0z1m\0", 8), raw_branch(2, {{0, 1}, {key_of('m'), 2}}),
                    raw_branch(1, {{0, 3}, {key_of('k'), 4}}), raw_branch(1, {{0, 5}}),
                    leaf_of('a'), leaf_of('k'), leaf_of('m')})}}};
}

}  // namespace safius::fuzz
