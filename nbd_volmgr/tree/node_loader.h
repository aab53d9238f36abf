#pragma once

#include <mutex>
#include <utility>
#include <vector>

#include "nbd_volmgr/blocks/block_reader.h"
#include "nbd_volmgr/tree/node.h"

namespace safius {

// Gets the stored nodes for one operation on a tree, which runs under the tree's mutex. Nobody may
// wait for a server under that mutex, so a load drops it, and the walk then starts again.
class NodeLoader {
 public:
  NodeLoader(BlockReader& reader, std::unique_lock<std::mutex>& lock, uint32_t record_bytes)
      : reader_(reader), lock_(lock), record_bytes_(record_bytes) {}

  // False: the mutex was dropped and the tree may have changed; the next call has the answer.
  Result<bool> open(Pointer pointer, const NodePlace& place, StoredNode& out);

 private:
  BlockReader& reader_;
  std::unique_lock<std::mutex>& lock_;
  const uint32_t record_bytes_;
  // The latest load at each level, held so that a small cache cannot make a walk start for ever.
  std::array<std::optional<std::pair<Address, Result<CachedBlock>>>, kMaxLevel> loaded_;
};

}  // namespace safius
