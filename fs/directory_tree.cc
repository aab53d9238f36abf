#include "fs/directory_tree.h"

#include <algorithm>

#include "common/text.h"
#include "fs/file_type.h"

namespace safius::fs {
namespace {

constexpr uint64_t kRootPage = 0;

}  // namespace

Status check_entry_name(std::string_view name) {
  if (name.size() > kMaxEntryNameBytes) {
    return fail(Errc::kNameTooLong, "a name has at most {} bytes", kMaxEntryNameBytes);
  }
  const auto has = [name](char byte) { return name.find(byte) != std::string_view::npos; };
  if (name.empty() || name == "." || name == ".." || has('/') || has('\0')) {
    return fail(Errc::kInvalid, "{} cannot name a file", quote(name));
  }
  return {};
}

DirectoryTree::DirectoryTree(const PageSource& source)
    : source_(source), page_count_(std::max<uint64_t>(source.page_count(), 1)) {}

uint64_t DirectoryTree::hash_of(std::string_view name) const {
  return std::max(hash_of_key(source_.hash_name(name) >> 1), KeyRange().begin);
}

Status DirectoryTree::load(Step& step) const {
  if (const auto changed = changes_.find(step.number); changed != changes_.end()) {
    if (!changed->second) return source_.malformed_page(step.number, "has two parents");
    // Checked again, since a hostile tree can lead here along a path with another range.
    const ByteView bytes = changed->second->bytes();
    std::copy(bytes.begin(), bytes.end(), step.page.storage().begin());
    if (step.page.accept(bytes.size(), step.range)) return {};
    return source_.malformed_page(step.number, "has two parents");
  }
  if (step.number == kRootPage && source_.page_count() == 0) return {};
  ASSIGN(const size_t filled, source_.read_page(step.number, step.page.storage()));
  if (step.page.accept(filled, step.range)) return {};
  return source_.malformed_page(step.number, "has an unknown format, or keys out of order");
}

// Levels fall by one at each step and siblings' ranges are disjoint, so no walk can loop.
Status DirectoryTree::load_child(const Step& parent, Step& child) const {
  if (child.number == kRootPage || child.number >= page_count_) {
    return source_.malformed_page(parent.number, "points outside the tree");
  }
  TRY(load(child));
  if (child.page.level() + 1 != parent.page.level() || child.page.count() == 0) {
    return source_.malformed_page(child.number, "is empty or at the wrong depth");
  }
  return {};
}

Result<DirectoryTree::Path> DirectoryTree::descend(uint64_t key) const {
  Path path;
  TRY(load(path.emplace_back(kRootPage, KeyRange())));
  path.reserve(path.front().page.level() + 1);
  while (!path.back().page.is_leaf()) {
    Step& parent = path.back();
    parent.position = parent.page.child_for(key);
    Step& child = path.emplace_back(parent.page.child(parent.position),
                                    parent.page.range_of_child(parent.position, parent.range));
    TRY(load_child(parent, child));
  }
  path.back().position = path.back().page.first_at_or_after(key);
  return path;
}

std::optional<size_t> DirectoryTree::position_of(const Step& leaf, uint64_t hash,
                                                 std::string_view name) {
  const DirectoryPage& page = leaf.page;
  for (size_t at = leaf.position; at < page.end() && hash_of_key(page.key(at)) == hash;
       at = page.next(at)) {
    if (page.name(at) == name) return at;
  }
  return std::nullopt;
}

Result<std::optional<Link>> DirectoryTree::find(std::string_view name) const {
  TRY(check_entry_name(name));
  const uint64_t hash = hash_of(name);
  ASSIGN(const Path path, descend(hash));
  const auto position = position_of(path.back(), hash, name);
  if (!position) return std::nullopt;
  return path.back().page.link(*position);
}

Result<bool> DirectoryTree::is_empty() const {
  Step root(kRootPage, KeyRange());
  TRY(load(root));
  return root.page.count() == 0;
}

// Whatever is listed must be what find() would give for its name.
Status DirectoryTree::check_entry(const Step& leaf, size_t position) const {
  const DirectoryPage& page = leaf.page;
  const std::string_view name = page.name(position);
  const uint64_t hash = hash_of_key(page.key(position));
  if (!check_entry_name(name) || hash_of(name) != hash) {
    return source_.malformed_page(leaf.number, "has a name that is invalid or misplaced");
  }
  if (!is_link_type(page.link(position).type)) {
    return source_.malformed_page(leaf.number, "has an entry of an unknown type");
  }
  if (page.key(position) == hash) return {};
  for (size_t at = page.first_at_or_after(hash); at < position; at = page.next(at)) {
    if (page.name(at) == name) return source_.malformed_page(leaf.number, "has a name twice");
  }
  return {};
}

Status DirectoryTree::list(uint64_t after, const Visitor& visit) const {
  for (uint64_t from = std::min(after, kKeyEnd) + 1; from < kKeyEnd;) {
    ASSIGN(const Path path, descend(from));
    const Step& leaf = path.back();
    for (size_t at = leaf.position; at < leaf.page.end(); at = leaf.page.next(at)) {
      TRY(check_entry(leaf, at));
      if (!visit(leaf.page.key(at), leaf.page.name(at), leaf.page.link(at))) return {};
    }
    from = leaf.range.end;
  }
  return {};
}

Status DirectoryTree::put(std::string_view name, Link link) {
  TRY(check_entry_name(name));
  const uint64_t hash = hash_of(name);
  ASSIGN(Path path, descend(hash));
  DirectoryPage& page = path.back().page;
  if (const auto position = position_of(path.back(), hash, name)) {
    page.set_link(*position, link);
  } else {
    uint64_t key = hash;
    size_t at = path.back().position;
    for (; at < page.end() && page.key(at) == key; at = page.next(at)) ++key;
    if (hash_of_key(key) != hash) {
      return fail(Errc::kNoSpace, "too many names hash like {}; choose another", quote(name));
    }
    page.insert_entry(at, key, name, link);
  }
  store_grown(path);
  return {};
}

uint64_t DirectoryTree::add_page(const DirectoryPage& page) {
  changes_[page_count_] = page;
  return page_count_++;
}

void DirectoryTree::store_grown(Path& path) {
  for (; path.back().page.overflows(); path.pop_back()) {
    Step& step = path.back();
    DirectoryPage right(step.page.level());
    const uint64_t boundary = step.page.split_into(right);
    if (path.size() == 1) {
      DirectoryPage root(static_cast<uint8_t>(right.level() + 1));
      root.insert_child(root.end(), 0, add_page(step.page));
      root.insert_child(root.end(), boundary, add_page(right));
      step.page = root;
      break;
    }
    changes_[step.number] = step.page;
    Step& parent = path[path.size() - 2];
    parent.page.insert_child(parent.page.next(parent.position), boundary, add_page(right));
  }
  changes_[path.back().number] = path.back().page;
}

Status DirectoryTree::erase(std::string_view name) {
  const uint64_t hash = hash_of(name);
  ASSIGN(Path path, descend(hash));
  const auto position = position_of(path.back(), hash, name);
  if (!position) return fail(Errc::kNotFound, "there is no {}", quote(name));
  path.back().page.erase(*position);
  return store_shrunk(path);
}

Status DirectoryTree::store_shrunk(Path& path) {
  while (path.size() > 1 && path.back().page.count() == 0) {
    changes_[path.back().number].reset();
    path.pop_back();
    path.back().page.erase(path.back().position);
  }
  Step& step = path.back();
  if (step.page.count() == 0) step.page = DirectoryPage();
  while (path.size() == 1 && !step.page.is_leaf() && step.page.count() == 1) {
    Step only(step.page.child(DirectoryPage::kFirst), step.range);
    TRY(load_child(step, only));
    changes_[only.number].reset();
    step.page = only.page;
  }
  changes_[step.number] = step.page;
  return {};
}

}  // namespace safius::fs
