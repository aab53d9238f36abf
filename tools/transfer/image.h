#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "common/bytes.h"
#include "common/result.h"
#include "nbd_volmgr/inode.h"

namespace safius::tools {

// The raw bytes at one end of a copy. Thread-safe, apart from finish(). Ranges lie within size().
class Image {
 public:
  virtual ~Image() = default;

  virtual uint64_t size() const = 0;

  // For a source. At least one extent, from `offset` on with no gaps. A hole reads as zeros.
  virtual Result<std::vector<Extent>> extents(uint64_t offset) = 0;
  virtual Status read(uint64_t offset, MutableBytes out) = 0;

  // For a target, in which each byte is written or zeroed at most once.
  virtual Status write(uint64_t offset, ByteView data) = 0;
  virtual Status zero(uint64_t offset, uint64_t length) = 0;
  // Makes it all durable.
  virtual Status finish() = 0;
};

// A regular file or a block device.
Result<std::unique_ptr<Image>> open_file_source(const std::string& path);
// A block device, or else a new file of `size` bytes that takes the place of `path` only in
// finish(), and is removed if that never succeeds.
Result<std::unique_ptr<Image>> open_file_target(const std::string& path, uint64_t size);

bool is_nbd_uri(std::string_view location);
// Waits for the server honour InterruptScope.
Result<std::unique_ptr<Image>> open_nbd(const std::string& uri, bool writable);

}  // namespace safius::tools
