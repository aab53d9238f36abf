#include "fs/file_contents.h"

#include <sys/stat.h>

#include <algorithm>

#include "fs/inode_check.h"
#include "fs/xattrs.h"

namespace safius::fs {
namespace {

void touch(VolumeManager& manager, Update& update, Inode& inode) {
  Attributes& attributes = inode.edit_attributes(update);
  attributes.modified = attributes.changed = manager.env().clock.wall_time();
}

uint32_t forfeited_bits(const Attributes& attributes, const Caller& writer) {
  uint32_t bits = attributes.mode & (S_ISUID | S_ISGID);
  if (bits == 0 || writer.has(Privilege::kKeepSetId)) return 0;
  if ((attributes.mode & S_IXGRP) == 0 && writer.is_in_group(attributes.gid)) bits &= ~S_ISGID;
  return bits;
}

// A guess from above: holes past the first few thousand runs are not looked for.
Result<uint64_t> bytes_without_data(const Inode& inode, uint64_t offset, uint64_t length) {
  constexpr size_t kMostRuns = 4096;
  if (offset >= inode.size()) return length;
  ASSIGN(const std::vector<Extent> runs, inode.extents(offset, length, kMostRuns));
  for (const Extent& run : runs) {
    if (!run.is_hole) length -= std::min(length, run.length);
  }
  return length;
}

}  // namespace

Status check_file_range(const Inode& inode, uint64_t offset, uint64_t length) {
  if (S_ISDIR(inode.attributes().mode)) return fail(Errc::kIsDirectory, "it is a directory");
  if (!S_ISREG(inode.attributes().mode)) return fail(Errc::kInvalid, "it is not a regular file");
  if (offset > kMaxFileBytes || length > kMaxFileBytes - offset) {
    return fail(Errc::kFileTooBig, "a file has at most 1 PiB");
  }
  return {};
}

Result<bool> write_file(VolumeManager& manager, const Pin& pin, uint64_t offset, ByteView data,
                        const Caller* writer) {
  TRY(check_file_range(*pin, offset, data.size()));
  if (data.empty()) return false;
  const uint32_t bits = writer != nullptr ? forfeited_bits(pin->attributes(), *writer) : 0;
  const bool loses_capabilities = writer != nullptr && pin->xattrs().contains(kCapabilityXattr);

  ASSIGN(Update update, manager.begin_update({&pin}, UpdateKind::kGrow, data.size()));
  // These come first, because a write that fails may still have changed the file.
  pin->edit_attributes(update).mode &= ~bits;
  if (loses_capabilities) pin->edit_xattrs(update).erase(std::string(kCapabilityXattr));
  touch(manager, update, *pin);
  TRY(pin->write(update, offset, data));
  return bits != 0 || loses_capabilities;
}

Status allocate(VolumeManager& manager, const Pin& pin, const Allocation& allocation) {
  const uint64_t offset = allocation.offset;
  const bool only_punches = allocation.keeps_size && !allocation.needs_space;
  TRY(only_punches ? check_file_range(*pin, 0, 0)
                   : check_file_range(*pin, offset, allocation.length));
  if (allocation.needs_space) {
    ASSIGN(const uint64_t missing, bytes_without_data(*pin, offset, allocation.length));
    if (missing > 0) TRY(manager.check_space(missing));
  }

  const auto set_times = [&](Update& update) { touch(manager, update, *pin); };
  if (allocation.zeroes && offset < pin->size()) {
    TRY(manager.punch(pin, offset, std::min(allocation.length, pin->size() - offset), set_times));
  }
  if (allocation.keeps_size || offset + allocation.length <= pin->size()) return {};
  return manager.resize(pin, offset + allocation.length, set_times);
}

Result<uint64_t> seek(const Inode& inode, uint64_t offset, Seek wanted) {
  const uint64_t size = inode.size();
  while (offset < size) {
    ASSIGN(const std::vector<Extent> runs, inode.extents(offset, size - offset, 1));
    if (runs.empty()) break;
    if (runs.front().is_hole == (wanted == Seek::kHole)) return offset;
    offset = runs.front().offset + runs.front().length;
    if (offset >= size && wanted == Seek::kHole) return size;
  }
  return fail(Errc::kPastEnd, "the file ends first");
}

Result<std::string> read_symlink(const Inode& inode) {
  if (!S_ISLNK(inode.attributes().mode)) return fail(Errc::kInvalid, "it is not a symbolic link");
  std::string target(inode.size(), '\0');
  TRY(inode.read(0, mutable_bytes_of(target)));
  if (target.find('\0') != std::string::npos) {
    return malformed(inode.number(), "its target contains a NUL");
  }
  return target;
}

}  // namespace safius::fs
