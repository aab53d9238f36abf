#pragma once

#include <cstdint>

#include "common/statements/request.h"
#include "nbd_volmgr/blocks/codec.h"

namespace safius {

enum class BlockRole : uint8_t {
  kRecord,  // compressed as its filegroup says
  // Was compressed, and has only lost bytes since. It stays so, or deleting could need more space.
  kTrimmedRecord,
  kPage,  // of a directory; its compressed size would tell of names to whoever can add one
  kNode,
  kInode,  // encrypted already
};

// How a parent names and opens a data or tree block. A null pointer is a hole.
struct Pointer {
  static constexpr size_t kEncodedBytes = 69;

  Address address;
  SymmetricKey key;
  uint32_t size = 0;
  Codec codec = Codec::kNone;

  explicit operator bool() const { return size != 0; }
  // Past this many of its bytes, the record is known to be zeros without a look at the block.
  uint32_t reach(uint32_t record_bytes) const {
    return codec == Codec::kNone ? size : record_bytes;
  }

  void write_to(ByteWriter& writer) const { writer.put(address).put(key).put(size).put(codec); }
  static Pointer read_from(ByteReader& reader) {
    return {reader.get<Address>(), reader.get<SymmetricKey>(), reader.get<uint32_t>(),
            reader.get<Codec>()};
  }
};

// The inode that a block is stored for.
struct Owner {
  InodeNumber inode{};
  FilegroupId filegroup{};

  BlockRef ref(const Address& address, uint32_t size) const {
    return {address, size, inode, filegroup};
  }
};

}  // namespace safius
