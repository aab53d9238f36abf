#include "fs/directory.h"

#include <algorithm>

#include "common/log.h"
#include "fs/file_type.h"
#include "fs/inode_check.h"

namespace safius::fs {

Result<std::optional<Link>> Directory::find(std::string_view name) const {
  ASSIGN(const std::optional<Link> link, tree_.find(name));
  if (link && (link->inode == inode_.number() || is_rename_lock(link->inode))) {
    return malformed(inode_.number(), "an entry names the directory itself, or no inode");
  }
  return link;
}

Status Directory::prepare(Update& update) {
  for (const auto& [number, page] : tree_.changes()) {
    if (number >= kMaxFileBytes / kPageBytes) {
      return fail(Errc::kNoSpace, "the directory has used up its pages; move its files to another");
    }
    TRY(inode_.prepare_record(update, number * kPageBytes));
  }
  return {};
}

void Directory::apply(Update& update, WallTime now) {
  for (const auto& [number, page] : tree_.changes()) {
    inode_.replace_record(update, number * kPageBytes, page ? page->bytes() : ByteView());
  }
  Attributes& attributes = inode_.edit_attributes(update);
  attributes.modified = attributes.changed = now;
}

void Directory::trim(VolumeManager& manager, const Pin& pin) const {
  const auto root = tree_.changes().find(0);
  if (root == tree_.changes().end() || !root->second->is_leaf()) return;
  if (inode_.size() <= kPageBytes && root->second->count() > 0) return;
  const uint64_t size = root->second->count() == 0 ? 0 : root->second->end();
  if (const Status trimmed = manager.resize(pin, size); !trimmed) {
    log::debug("directory {} was not trimmed: {}", raw(inode_.number()), trimmed.error().message);
  }
}

uint64_t Directory::page_count() const { return (inode_.size() + kPageBytes - 1) / kPageBytes; }

Result<size_t> Directory::read_page(uint64_t number, MutableBytes out) const {
  return inode_.read(number * kPageBytes, out);
}

uint64_t Directory::hash_name(std::string_view name) const {
  return siphash(inode_.attributes().name_key, bytes_of(name));
}

Failure Directory::malformed_page(uint64_t number, std::string_view problem) const {
  return malformed(inode_.number(), fmt::format("directory page {} {}", number, problem));
}

void count_subdirectory(Update& update, Inode& directory, int change) {
  // Another writer's count may be too low, and must not make the directory invalid now.
  uint32_t& links = directory.edit_attributes(update).links;
  links = std::max(links + static_cast<uint32_t>(change), 2U);
}

Status check_room_for_link(const Inode& inode) {
  if (inode.attributes().links < kMaxLinks) return {};
  return fail(Errc::kTooManyLinks, "an inode has at most {} links", kMaxLinks);
}

}  // namespace safius::fs
