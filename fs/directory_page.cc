#include "fs/directory_page.h"

#include <endian.h>

#include <algorithm>
#include <cstring>

namespace safius::fs {
namespace {

constexpr uint8_t kFormat = 1;
constexpr uint8_t kMaxLevel = 15;

// Offsets within an item.
constexpr size_t kTargetAt = 8;
constexpr size_t kTypeAt = 16;
constexpr size_t kNameLengthAt = 17;

uint64_t load64(const uint8_t* from) {
  uint64_t value = 0;
  std::memcpy(&value, from, sizeof(value));
  return be64toh(value);
}

void store64(uint8_t* to, uint64_t value) {
  value = htobe64(value);
  std::memcpy(to, &value, sizeof(value));
}

}  // namespace

DirectoryPage::DirectoryPage(uint8_t level) {
  bytes_[0] = kFormat;
  bytes_[1] = level;
  set_count(0);
}

bool DirectoryPage::accept(size_t filled, KeyRange range) {
  std::memset(bytes_.data() + filled, 0, kPageBytes - filled);
  if (bytes_[0] != kFormat || level() > kMaxLevel) return false;
  return is_leaf() ? accept_entries(range) : accept_children(range);
}

bool DirectoryPage::accept_entries(KeyRange range) {
  size_t position = kFirst;
  for (size_t left = count(); left > 0; --left) {
    if (position + kEntryHeadBytes > kPageBytes) return false;
    const uint64_t found = key(position);
    if (found < range.begin || found >= range.end) return false;
    range.begin = found + 1;
    position = next(position);
  }
  end_ = position;
  return !overflows();
}

bool DirectoryPage::accept_children(KeyRange range) {
  end_ = kFirst + count() * kChildBytes;
  if (count() == 0 || overflows() || key(kFirst) != 0) return false;
  for (size_t position = kFirst + kChildBytes; position < end_; position += kChildBytes) {
    const uint64_t found = key(position);
    if (found <= range.begin || found >= range.end || found != hash_of_key(found)) return false;
    range.begin = found;
  }
  return true;
}

size_t DirectoryPage::count() const { return size_t{bytes_[2]} << 8 | bytes_[3]; }

void DirectoryPage::set_count(size_t items) {
  bytes_[2] = static_cast<uint8_t>(items >> 8);
  bytes_[3] = static_cast<uint8_t>(items);
}

size_t DirectoryPage::next(size_t position) const {
  return position + (is_leaf() ? kEntryHeadBytes + bytes_[position + kNameLengthAt] : kChildBytes);
}

uint64_t DirectoryPage::key(size_t position) const { return load64(&bytes_[position]); }

void DirectoryPage::open_gap(size_t position, size_t length) {
  std::memmove(bytes_.data() + position + length, bytes_.data() + position, end_ - position);
  end_ += length;
  set_count(count() + 1);
}

void DirectoryPage::erase(size_t position) {
  const size_t after = next(position);
  std::memmove(bytes_.data() + position, bytes_.data() + after, end_ - after);
  end_ -= after - position;
  set_count(count() - 1);
  if (!is_leaf() && count() > 0) store64(&bytes_[kFirst], 0);
}

// The boundary between two hashes that is nearest the middle. The entries of one hash fill little
// more than half a page, so both sides fit.
size_t DirectoryPage::split_position() const {
  const auto larger_side = [this](size_t position) { return std::max(position, end_ - position); };
  size_t best = kFirst;
  for (size_t before = kFirst, at = next(kFirst); at < end_; before = at, at = next(at)) {
    const bool is_boundary = hash_of_key(key(before)) != hash_of_key(key(at));
    if (is_boundary && larger_side(at) < larger_side(best)) best = at;
  }
  return best;
}

uint64_t DirectoryPage::split_into(DirectoryPage& right) {
  const size_t cut = split_position();
  size_t moved = 0;
  for (size_t position = cut; position < end_; position = next(position)) ++moved;

  std::memcpy(&right.bytes_[kFirst], &bytes_[cut], end_ - cut);
  right.end_ = kFirst + end_ - cut;
  right.set_count(moved);
  if (!is_leaf()) store64(&right.bytes_[kFirst], 0);

  end_ = cut;
  set_count(count() - moved);
  return hash_of_key(key(cut));
}

size_t DirectoryPage::first_at_or_after(uint64_t wanted) const {
  size_t position = kFirst;
  while (position < end_ && key(position) < wanted) position = next(position);
  return position;
}

std::string_view DirectoryPage::name(size_t position) const {
  return chars_of({&bytes_[position + kEntryHeadBytes], bytes_[position + kNameLengthAt]});
}

Link DirectoryPage::link(size_t position) const {
  return {InodeNumber{load64(&bytes_[position + kTargetAt])}, bytes_[position + kTypeAt]};
}

void DirectoryPage::set_link(size_t position, Link link) {
  store64(&bytes_[position + kTargetAt], raw(link.inode));
  bytes_[position + kTypeAt] = link.type;
}

void DirectoryPage::insert_entry(size_t position, uint64_t new_key, std::string_view new_name,
                                 Link new_link) {
  open_gap(position, kEntryHeadBytes + new_name.size());
  store64(&bytes_[position], new_key);
  set_link(position, new_link);
  bytes_[position + kNameLengthAt] = static_cast<uint8_t>(new_name.size());
  std::memcpy(&bytes_[position + kEntryHeadBytes], new_name.data(), new_name.size());
}

size_t DirectoryPage::child_for(uint64_t wanted) const {
  size_t low = 0;
  for (size_t high = count(); high - low > 1;) {
    const size_t middle = (low + high) / 2;
    (key(kFirst + middle * kChildBytes) <= wanted ? low : high) = middle;
  }
  return kFirst + low * kChildBytes;
}

uint64_t DirectoryPage::child(size_t position) const {
  return load64(&bytes_[position + kTargetAt]);
}

KeyRange DirectoryPage::range_of_child(size_t position, KeyRange own) const {
  if (position > kFirst) own.begin = key(position);
  if (next(position) < end_) own.end = key(next(position));
  return own;
}

void DirectoryPage::insert_child(size_t position, uint64_t first_key, uint64_t page) {
  open_gap(position, kChildBytes);
  store64(&bytes_[position], first_key);
  store64(&bytes_[position + kTargetAt], page);
}

}  // namespace safius::fs
