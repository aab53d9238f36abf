#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <string>

#include "common/codec.h"
#include "common/crypto/hash.h"
#include "fs/directory_tree.h"

namespace safius::testing {

// A directory's pages in memory. Names that agree up to a '#' have the same hash.
class MemoryPages : public fs::PageSource {
 public:
  uint64_t page_count() const override { return count; }

  Result<size_t> read_page(uint64_t number, MutableBytes out) const override {
    ++reads;
    const auto found = pages.find(number);
    if (found == pages.end()) return 0;
    std::copy(found->second.begin(), found->second.end(), out.begin());
    return found->second.size();
  }

  uint64_t hash_name(std::string_view name) const override {
    return siphash({}, bytes_of(name.substr(0, name.find('#'))));
  }

  Failure malformed_page(uint64_t number, std::string_view problem) const override {
    return fail(Errc::kCorrupt, "page {} {}", number, problem);
  }

  void store(const fs::DirectoryTree& tree) {
    for (const auto& [number, page] : tree.changes()) {
      if (page) {
        INVARIANT(!page->overflows());
        set(number, std::string(chars_of(page->bytes())));
      } else {
        pages.erase(number);
      }
    }
  }

  void set(uint64_t number, std::string bytes) {
    pages[number] = std::move(bytes);
    count = std::max(count, number + 1);
  }

  std::map<uint64_t, std::string> pages;
  uint64_t count = 0;
  mutable uint64_t reads = 0;
};

// Pages written straight from docs/directory-format.md.
struct RawEntry {
  uint64_t key;
  std::string name;
  uint64_t inode = uint64_t{1} << 32;
  uint8_t type = 8;
};

constexpr uint64_t key_of_hash(uint64_t hash) { return hash >> 4 << 3; }

inline std::string raw_leaf(const std::vector<RawEntry>& entries) {
  ByteWriter page;
  page.put(uint8_t{1}).put(uint8_t{0}).put(static_cast<uint16_t>(entries.size()));
  for (const RawEntry& entry : entries) {
    page.put(entry.key).put(entry.inode).put(entry.type);
    page.put(static_cast<uint8_t>(entry.name.size())).append(entry.name);
  }
  return page.take();
}

inline std::string raw_branch(uint8_t level,
                              const std::vector<std::pair<uint64_t, uint64_t>>& children) {
  ByteWriter page;
  page.put(uint8_t{1}).put(level).put(static_cast<uint16_t>(children.size()));
  for (const auto& [key, number] : children) page.put(key).put(number);
  return page.take();
}

}  // namespace safius::testing
