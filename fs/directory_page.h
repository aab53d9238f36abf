#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include "common/bytes.h"
#include "common/ids.h"

// One page of a directory's B-tree, read and changed in place. docs/directory-format.md gives the
// bytes.
namespace safius::fs {

inline constexpr uint32_t kPageBytes = 4096;
inline constexpr size_t kMaxEntryNameBytes = 255;

// A key is a name's hash with a slot number in its low bits, which tells equal hashes apart.
inline constexpr uint64_t kSlotsPerHash = 8;
inline constexpr uint64_t kKeyEnd = uint64_t{1} << 63;
constexpr uint64_t hash_of_key(uint64_t key) { return key & ~(kSlotsPerHash - 1); }

struct KeyRange {
  uint64_t begin = kSlotsPerHash;  // readdir needs the offsets below this for "." and ".."
  uint64_t end = kKeyEnd;
};

// What a name stands for. `type` is the inode's S_IFMT bits, shifted down as in d_type.
struct Link {
  InodeNumber inode{};
  uint8_t type = 0;

  friend bool operator==(const Link&, const Link&) = default;
};

// A leaf holds entries and a branch holds children. Both are items that start with a key, in rising
// order. A position is an item's byte offset, from kFirst up to end().
class DirectoryPage {
 public:
  static constexpr size_t kFirst = 4;

  explicit DirectoryPage(uint8_t level = 0);

  // To load a page, fill storage() and call accept() with the number of bytes filled. Nothing else
  // may be called if it finds the page malformed or a key outside `range`. It leaves names and
  // links to the caller.
  MutableBytes storage() { return {bytes_.data(), kPageBytes}; }
  bool accept(size_t filled, KeyRange range);
  ByteView bytes() const { return {bytes_.data(), end_}; }

  uint8_t level() const { return bytes_[1]; }
  bool is_leaf() const { return level() == 0; }
  size_t count() const;
  // An insertion may leave a page too large to store. It must then be split.
  bool overflows() const { return end_ > kPageBytes; }

  size_t end() const { return end_; }
  size_t next(size_t position) const;
  uint64_t key(size_t position) const;
  void erase(size_t position);
  // Moves about half of the items to the empty page `right`, and returns where its keys begin.
  uint64_t split_into(DirectoryPage& right);

  // Leaves.
  size_t first_at_or_after(uint64_t wanted) const;
  std::string_view name(size_t position) const;
  Link link(size_t position) const;
  void set_link(size_t position, Link link);
  void insert_entry(size_t position, uint64_t new_key, std::string_view new_name, Link new_link);

  // Branches. The first child's key is 0: its range begins where the page's does.
  size_t child_for(uint64_t wanted) const;
  uint64_t child(size_t position) const;
  KeyRange range_of_child(size_t position, KeyRange own) const;
  void insert_child(size_t position, uint64_t first_key, uint64_t page);

 private:
  static constexpr size_t kChildBytes = 16;
  static constexpr size_t kEntryHeadBytes = 18;

  bool accept_entries(KeyRange range);
  bool accept_children(KeyRange range);
  size_t split_position() const;
  void open_gap(size_t position, size_t length);
  void set_count(size_t items);

  size_t end_ = kFirst;
  std::array<uint8_t, kPageBytes + kEntryHeadBytes + kMaxEntryNameBytes> bytes_;
};

}  // namespace safius::fs
