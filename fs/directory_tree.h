#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string_view>
#include <vector>

#include "common/result.h"
#include "fs/directory_page.h"

namespace safius::fs {

// Where a tree's pages lie.
class PageSource {
 public:
  virtual ~PageSource() = default;

  // Holes included.
  virtual uint64_t page_count() const = 0;
  // Returns how much of `out` it filled.
  virtual Result<size_t> read_page(uint64_t number, MutableBytes out) const = 0;
  virtual uint64_t hash_name(std::string_view name) const = 0;
  // The kCorrupt error to give for `problem`.
  virtual Failure malformed_page(uint64_t number, std::string_view problem) const = 0;
};

// Whether `name` may be stored in a directory. kNameTooLong or kInvalid if not.
Status check_entry_name(std::string_view name);

// A B-tree of names, ordered by their hashes. It trusts no page. Changes stay in this object, where
// later calls see them, until the caller stores changes(); after a failure it must store none.
// Not thread-safe.
class DirectoryTree {
 public:
  // Returns false to stop. An entry keeps its key for as long as it exists.
  using Visitor = std::function<bool(uint64_t key, std::string_view name, Link link)>;
  // By page number. An empty value makes the page a hole.
  using Changes = std::map<uint64_t, std::optional<DirectoryPage>>;

  explicit DirectoryTree(const PageSource& source);

  Result<std::optional<Link>> find(std::string_view name) const;
  Result<bool> is_empty() const;
  // Visits the entries whose keys are above `after`, in order.
  Status list(uint64_t after, const Visitor& visit) const;

  // Adds `name`, or points it elsewhere. kNoSpace if kSlotsPerHash other names have its hash.
  Status put(std::string_view name, Link link);
  // kNotFound if it is absent.
  Status erase(std::string_view name);

  const Changes& changes() const { return changes_; }

 private:
  // A page on the way from the root to a key.
  struct Step {
    Step(uint64_t page_number, KeyRange keys) : number(page_number), range(keys) {}

    uint64_t number;
    KeyRange range;
    size_t position = 0;  // of the child taken, or of the first entry at or after the key
    DirectoryPage page;
  };
  using Path = std::vector<Step>;

  uint64_t hash_of(std::string_view name) const;
  Status load(Step& step) const;
  Status load_child(const Step& parent, Step& child) const;
  Result<Path> descend(uint64_t key) const;
  Status check_entry(const Step& leaf, size_t position) const;
  static std::optional<size_t> position_of(const Step& leaf, uint64_t hash, std::string_view name);

  uint64_t add_page(const DirectoryPage& page);
  void store_grown(Path& path);
  Status store_shrunk(Path& path);

  const PageSource& source_;
  uint64_t page_count_;
  Changes changes_;
};

}  // namespace safius::fs
