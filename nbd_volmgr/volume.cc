#include "nbd_volmgr/volume.h"

#include <algorithm>
#include <utility>

#include "common/text.h"

namespace safius {
namespace {

std::string describe(const std::string& name) { return "volume " + quote(name); }

Status check_size(uint64_t size) {
  if (size > 0 && size <= kMaxFileBytes) return {};
  return fail(Errc::kInvalid, "a volume's size is from 1 byte to 1 PiB, not {}", format_size(size));
}

}  // namespace

Result<Filegroup> find_volume(VolumeManager& manager, const std::string& name) {
  TRY(check_name("volume", name));
  auto filegroup = manager.find_filegroup(name);
  if (filegroup ? filegroup->kind == FilegroupKind::kVolume
                : filegroup.error().code != Errc::kNotFound) {
    return filegroup;
  }
  return fail(Errc::kNotFound, "there is no {}; `safius-admin volume list` shows those that exist",
              describe(name));
}

Status create_volume(VolumeManager& manager, const std::string& name, uint64_t size,
                     uint64_t block_bytes, Codec codec) {
  TRY(check_name("volume", name));
  TRY(check_size(size));
  if (!is_record_size(block_bytes)) {
    return fail(Errc::kInvalid, "a block size is a power of two from 4 KiB to 1 MiB, not {} bytes",
                block_bytes);
  }
  if (name == kMainShare) {
    return fail(Errc::kExists, "the name {} belongs to the root share; choose another",
                quote(name));
  }
  TRY(manager.create_filegroup(name, FilegroupKind::kVolume, static_cast<uint32_t>(block_bytes),
                               size, {}, codec));
  return {};
}

Result<std::vector<VolumeInfo>> list_volumes(VolumeManager& manager) {
  ASSIGN(std::vector<Filegroup> filegroups, manager.list_filegroups(FilegroupKind::kVolume));
  std::vector<VolumeInfo> volumes;
  for (Filegroup& filegroup : filegroups) {
    const auto inode = manager.peek(filegroup.top);
    if (inode) {
      volumes.push_back({std::move(filegroup), (*inode)->size(), (*inode)->allocated_bytes(),
                         (*inode)->record_bytes()});
    } else if (inode.error().code == Errc::kCorrupt || inode.error().code == Errc::kIo) {
      volumes.push_back({.filegroup = std::move(filegroup), .damage = inode.error().message});
    } else if (inode.error().code != Errc::kStale) {
      return Failure(inode.error());
    }
  }
  return volumes;
}

Result<std::unique_ptr<Volume>> Volume::open(VolumeManager& manager, const std::string& name,
                                             bool writable) {
  ASSIGN(const Filegroup filegroup, find_volume(manager, name));
  auto pin = manager.hold(filegroup.top, writable ? LockMode::kExclusive : LockMode::kShared);
  if (!pin) return fail(pin.error(), "cannot open " + describe(name));
  return std::unique_ptr<Volume>(new Volume(manager, name, std::move(*pin), writable));
}

Volume::Volume(VolumeManager& manager, std::string name, Pin pin, bool writable)
    : manager_(manager), name_(std::move(name)), pin_(std::move(pin)), writable_(writable) {}

Status Volume::check(uint64_t offset, uint64_t length, bool writing) {
  if (writing && !writable_)
    return fail(Errc::kReadOnly, "{} is open for reading", describe(name_));
  if (offset > size() || length > size() - offset) {
    return fail(Errc::kInvalid, "{} bytes at {} pass the end of {}", length, offset,
                describe(name_));
  }
  if (const Status held = manager_.confirm(pin_); !held) return fail(held.error(), describe(name_));
  return {};
}

Status Volume::read(uint64_t offset, MutableBytes out) {
  TRY(check(offset, out.size(), false));
  TRY(pin_->read(offset, out));
  return {};
}

Status Volume::write(uint64_t offset, ByteView data) {
  TRY(check(offset, data.size(), true));
  while (!data.empty()) {
    const ByteView part =
        data.first(std::min<size_t>(data.size(), kMaxWriteBytes - offset % kMaxWriteBytes));
    // A partly written block takes room for all of it.
    const uint64_t block = block_bytes();
    const uint64_t touched = (offset % block + part.size() + block - 1) / block * block;
    ASSIGN(Update update, manager_.begin_update({&pin_}, UpdateKind::kGrow, touched));
    TRY(pin_->write(update, offset, part));
    offset += part.size();
    data = data.subspan(part.size());
  }
  return {};
}

Status Volume::zero(uint64_t offset, uint64_t length) {
  TRY(check(offset, length, true));
  return manager_.punch(pin_, offset, length);
}

Result<std::vector<Extent>> Volume::extents(uint64_t offset, uint64_t length, size_t most) {
  TRY(check(offset, length, false));
  return pin_->extents(offset, length, most);
}

Status Volume::flush() {
  // The manager reports a loss to one flush only, but this volume's must fail every later one too.
  TRY(manager_.flush());
  return check(0, 0, false);
}

Status Volume::resize(uint64_t size) {
  TRY(check_size(size));
  TRY(check(0, 0, true));
  TRY(manager_.resize(pin_, size));
  return flush();
}

Status Volume::destroy() {
  TRY(check(0, 0, true));
  {
    ASSIGN(Update update, manager_.begin_update({&pin_}, UpdateKind::kShrink));
    pin_->make_orphan(update);
  }
  TRY(flush());
  const InodeNumber orphan = pin_->number();
  pin_.reset();
  manager_.reap(orphan);
  return manager_.settle();
}

}  // namespace safius
