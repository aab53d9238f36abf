#include "tests/sim/contents.h"

#include <algorithm>
#include <array>

#include "tests/sim/world/dice.h"
#include "tests/sim/world/plaintext.h"

namespace safius::sim {
namespace {

constexpr uint64_t kWindowBytes = 48 * kKiB;
constexpr std::array<uint64_t, 3> kWindows = {0, 512 * kKiB - kWindowBytes / 2,
                                              64 * kMiB - kWindowBytes / 2};

uint64_t draw_window() { return dice.one_in(4) ? dice.among(kWindows) : 0; }

// Words of the mark take turns with words that name the version and their own place.
char byte_of(VersionId version, uint64_t offset) {
  if (offset % 16 < 8) return kPlaintextMark[offset % 8];
  return static_cast<char>((version << 32 | offset / 16) >> (offset % 8 * 8));
}

// Calls `visit` with each offset of the edit that lies in a range.
void for_each_edited(const Edit& edit, uint64_t offset, size_t length, const auto& visit) {
  const uint64_t end = edit.kind == Edit::Kind::kResize ? UINT64_MAX : edit.offset + edit.length;
  for (uint64_t at = std::max(offset, edit.offset); at < std::min(end, offset + length); ++at) {
    visit(at);
  }
}

// Where a failed call may have got to, whatever was `found` is right.
void replay(const Version& version, uint64_t offset, const std::string& found, std::string& bytes) {
  if (version.parent != nullptr) replay(*version.parent, offset, found, bytes);
  const bool writes = version.edit.kind == Edit::Kind::kWrite;
  for_each_edited(version.edit, offset, bytes.size(), [&](uint64_t at) {
    bytes[at - offset] = writes ? byte_of(version.id, at) : '\0';
  });
  for (const Edit& edit : version.blurs) {
    for_each_edited(edit, offset, std::min(found.size(), bytes.size()),
                    [&](uint64_t at) { bytes[at - offset] = found[at - offset]; });
  }
}

// A failed write may not have made the inode as long as it meant to.
bool may_be_shorter(const Version* version) {
  while (version != nullptr && version->blurs.empty() &&
         version->edit.kind != Edit::Kind::kResize) {
    version = version->parent;
  }
  return version != nullptr && !version->blurs.empty();
}

Status check_range(const Inode& inode, const Version& version, uint64_t offset, uint64_t length) {
  std::string found(length, 'x');
  ASSIGN(const size_t count, inode.read(offset, mutable_bytes_of(found)));
  found.resize(count);
  const uint64_t size =
      may_be_shorter(&version) ? std::min(inode.size(), version.size) : version.size;
  std::string wanted(std::min(length, size - std::min(offset, size)), '\0');
  replay(version, offset, found, wanted);
  if (found != wanted || inode.size() != size) {
    const auto differs = std::mismatch(found.begin(), found.end(), wanted.begin(), wanted.end());
    broken("intact", "version {} of inode {} reads wrongly at {}; it has {} bytes of {}",
           version.id, raw(version.inode), offset + (differs.first - found.begin()), inode.size(),
           version.size);
  }
  tally("model: a read is checked");
  return {};
}

Xattrs as_xattrs(const Names& names) {
  Xattrs xattrs;
  for (const auto& [name, inode] : names) xattrs[name] = std::to_string(raw(inode));
  return xattrs;
}

void check_names(const Inode& inode, const Version& version) {
  if (inode.xattrs() != as_xattrs(version.names)) {
    broken("intact", "version {} of inode {} has wrong names", version.id, raw(version.inode));
  }
}

}  // namespace

Edit draw_edit() {
  Edit edit{dice.among({Edit::Kind::kWrite, Edit::Kind::kWrite, Edit::Kind::kWrite,
                        Edit::Kind::kWrite, Edit::Kind::kZero, Edit::Kind::kResize})};
  const uint64_t unit = dice.among<uint64_t>({1, kChunkBytes});
  const uint64_t start = dice.one_in(4) ? 0 : dice.below(kWindowBytes / unit) * unit;
  edit.offset = draw_window() + start;
  edit.length = unit * (dice.one_in(2) ? dice.spread((kWindowBytes - start) / unit)
                                       : dice.between(1, (kWindowBytes - start) / unit));
  return edit;
}

std::string bytes_written_by(const Version& version) {
  std::string bytes(version.edit.length, '\0');
  for (size_t i = 0; i < bytes.size(); ++i) bytes[i] = byte_of(version.id, version.edit.offset + i);
  return bytes;
}

std::string slot_name(size_t slot) { return fmt::format("{}-{}", kPlaintextMark, slot); }

VersionId version_of(const Inode& inode) { return inode.attributes().device; }

void stamp(Inode& inode, Update& update, const Version& version) {
  inode.edit_attributes(update).device = version.id;
  inode.edit_xattrs(update) = as_xattrs(version.names);
}

Status check_part(const Inode& inode, const Version& version) {
  check_names(inode, version);
  return check_range(inode, version, draw_window() + dice.below(kWindowBytes),
                     dice.spread(kWindowBytes));
}

Status check_whole(const Inode& inode, const Version& version) {
  check_names(inode, version);
  for (const uint64_t window : kWindows) TRY(check_range(inode, version, window, kWindowBytes));
  // Only a record that reaches into a window can have data.
  ASSIGN(const std::vector<Extent> extents, inode.extents(0, inode.size(), SIZE_MAX));
  for (const Extent& extent : extents) {
    const auto is_around = [&](uint64_t window) {
      return extent.offset + inode.record_bytes() > window &&
             extent.offset + extent.length < window + kWindowBytes + inode.record_bytes();
    };
    if (!extent.is_hole && std::none_of(kWindows.begin(), kWindows.end(), is_around)) {
      broken("intact", "inode {} has data at {}, where nobody wrote", raw(version.inode),
             extent.offset);
    }
  }
  return {};
}

}  // namespace safius::sim
