#pragma once

#include <memory>
#include <string>

#include "nbd_volmgr/blocks/block_reader.h"
#include "nbd_volmgr/inode.h"
#include "nbd_volmgr/keyring.h"

namespace safius {

// Inodes to and from their blocks: a format version, a key epoch, and a box that is bound to the
// site, the inode's number, its filegroup and that epoch. Thread-safe.
class InodeCodec {
 public:
  InodeCodec(const SiteId& site, Random& random, Keyring& keyring, BlockReader& reader)
      : site_(site), random_(random), keyring_(keyring), reader_(reader) {}

  // kCorrupt, unlogged, if the block is damaged or malformed.
  Result<std::shared_ptr<Inode>> load(InodeNumber number, const Idata& idata);
  // An inode that is all hole, to stand at `idata`.
  Result<std::shared_ptr<Inode>> make_empty(InodeNumber number, const Idata& idata,
                                            uint32_t record_bytes, uint64_t size = 0);
  // The inode's content must be sealed, and Keyring::prepare_to_seal() have passed its filegroup.
  std::string seal(const Inode& inode);

 private:
  Result<std::shared_ptr<Inode>> decode(InodeNumber number, const Idata& idata, ByteView block,
                                        const FilegroupKeys& keys);

  const SiteId site_;
  Random& random_;
  Keyring& keyring_;
  BlockReader& reader_;
};

}  // namespace safius
