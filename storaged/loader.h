#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "common/wire/rpc_server.h"
#include "storaged/index_keeper.h"

namespace safius::storaged {

// Reads blocks for a reply. The client must check them. Thread-safe.
class Loader {
 public:
  struct ChunkRange {
    uint32_t first = 0;
    uint32_t count = 0;  // 0 for whole blocks
  };
  struct Block {
    Location location;
    uint32_t size = 0;  // 0 if the index does not know it
    ByteView bytes;     // empty if it is unknown or lost
    bool is_unreadable = false;
  };
  struct Loaded {
    std::vector<Block> blocks;  // one for each address
    std::vector<Buffer> buffers;
    std::optional<Error> outage;
  };

  Loader(const SiteId& site, PackStore& store, IndexKeeper& keeper)
      : site_(site), store_(store), keeper_(keeper) {}

  // Releases `turn` unless the load is so small that waking another thread would cost more.
  Result<Loaded> load(std::span<const Address> addresses, ChunkRange chunks, Turn& turn);

 private:
  Result<std::vector<Block>> locate(std::span<const Address> addresses);
  void read_whole(Loaded& loaded);
  bool read_run(Loaded& loaded, std::span<Block* const> run, uint64_t end);
  Status read_chunks(Loaded& loaded, const Address& address, ChunkRange chunks);
  void mend_digests(const Block& block, const Address& address, MutableBytes digests);

  const SiteId site_;
  PackStore& store_;
  IndexKeeper& keeper_;
};

}  // namespace safius::storaged
