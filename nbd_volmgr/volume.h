#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "nbd_volmgr/volume_manager.h"

namespace safius {

// A volume in use: one inode, with a name and a filegroup of its own. Thread-safe. Ranges may have
// any alignment and length; one that passes the end is kInvalid. Once its lock or its changes have
// been lost, every call gives kFenced.
class Volume {
 public:
  // Any number of fileservers may read a volume, or one may write it. Others get kBusy with the
  // holder's name. One process opens a volume once at a time. `manager` must outlive the result.
  static Result<std::unique_ptr<Volume>> open(VolumeManager& manager, const std::string& name,
                                              bool writable);

  uint64_t size() const { return pin_->size(); }
  uint32_t block_bytes() const { return pin_->record_bytes(); }
  uint64_t allocated_bytes() const { return pin_->allocated_bytes(); }
  uint64_t stamp() const { return pin_->stamp(); }
  bool writable() const { return writable_; }

  Status read(uint64_t offset, MutableBytes out);
  Status write(uint64_t offset, ByteView data);
  // Makes the range read as zeros, and frees the whole blocks in it.
  Status zero(uint64_t offset, uint64_t length);
  Result<std::vector<Extent>> extents(uint64_t offset, uint64_t length, size_t most);
  Status flush();

  // Shrinking drops the bytes past the new end.
  Status resize(uint64_t size);
  // Removes the name and frees every block. No call may follow.
  Status destroy();

 private:
  Volume(VolumeManager& manager, std::string name, Pin pin, bool writable);
  Status check(uint64_t offset, uint64_t length, bool writing);

  VolumeManager& manager_;
  std::string name_;
  Pin pin_;
  bool writable_;
};

struct VolumeInfo {
  Filegroup filegroup;
  uint64_t size = 0;
  uint64_t allocated_bytes = 0;
  uint32_t block_bytes = 0;
  std::string damage;  // why the sizes could not be read, if they could not
};

// `size` is from 1 byte to kMaxFileBytes.
Status create_volume(VolumeManager& manager, const std::string& name, uint64_t size,
                     uint64_t block_bytes = kVolumeRecordBytes, Codec codec = Codec::kNone);
// kNotFound, with the next step, unless `name` is a volume that this user may read.
Result<Filegroup> find_volume(VolumeManager& manager, const std::string& name);
// As last committed. Takes no locks.
Result<std::vector<VolumeInfo>> list_volumes(VolumeManager& manager);

}  // namespace safius
