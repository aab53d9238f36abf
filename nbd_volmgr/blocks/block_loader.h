#pragma once

#include <functional>
#include <memory>
#include <span>

#include "nbd_volmgr/blocks/block_cache.h"
#include "nbd_volmgr/blocks/storage_pool.h"
#include "nbd_volmgr/blocks/witness.h"

namespace safius {

namespace storage {
class LoadReply;
}

// Loads ciphertext from storaged and checks it against its address. No byte from the store reaches
// the rest of the fileserver by another way. Damage is kCorrupt, naming the block and the cause.
// Thread-safe.
class BlockLoader {
 public:
  // `on_damage` hears of the block that a load failed on, also if storaged refused. It must not
  // wait. An error of its own takes the place of the load's.
  BlockLoader(const SiteId& site, StoragePool& pool, const Witness& witness,
              std::function<Status(const Address&)> on_damage = {})
      : site_(site), pool_(pool), witness_(witness), on_damage_(std::move(on_damage)) {}

  // All of `blocks` or an error. They must fit one message.
  Result<std::shared_ptr<const BlockGroup>> load(std::span<const BlockRef> blocks);

  struct Chunks {
    Buffer payload;
    ByteView bytes;  // within `payload`
  };
  Result<Chunks> load_chunks(const BlockRef& block, uint32_t first_chunk, uint32_t count);

 private:
  Result<Buffer> fetch(std::span<const BlockRef> blocks, uint32_t first_chunk, uint32_t count,
                       storage::LoadReply& reply);
  Failure damaged(const BlockRef& block, const Error& cause) const;

  const SiteId site_;
  StoragePool& pool_;
  const Witness& witness_;
  const std::function<Status(const Address&)> on_damage_;
};

}  // namespace safius
