#pragma once

#include <functional>
#include <list>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "common/os/random.h"
#include "nbd_volmgr/blocks/block_cache.h"
#include "nbd_volmgr/blocks/pointer.h"

namespace safius {

// Whether blocks are worth caching once storaged has them.
enum class Reuse : uint8_t { kUnlikely, kLikely };

// Where sealed blocks go.
class BlockSink {
 public:
  // Never waits. The blocks can be read from the cache from now on.
  virtual void store(std::shared_ptr<const BlockGroup> group, Reuse reuse) = 0;
  // With synchronous signing, waits until all that was stored has been granted.
  virtual Status await_if_synchronous() = 0;
  virtual size_t max_group_blocks() const = 0;

 protected:
  ~BlockSink() = default;
};

// Shorter ciphertexts would come out the same by chance, and share an address.
inline constexpr size_t kMinBlockBytes = 32;

struct Plaintext {
  Owner owner;
  ByteView bytes;  // kMinBlockBytes to kMaxBlockBytes
  BlockRole role = BlockRole::kRecord;
};

// Compresses and encrypts blocks, each under a new random key, addresses them, and stores them.
// Thread-safe.
class Sealer {
 public:
  using CodecSource = std::function<Codec(FilegroupId)>;  // must not wait

  Sealer(const SiteId& site, Random& random, BlockSink& sink, CodecSource codec_of)
      : site_(site), random_(random), sink_(sink), codec_of_(std::move(codec_of)) {}

  std::vector<Pointer> seal(std::span<const Plaintext> blocks, Reuse reuse);
  Status await_if_synchronous() { return sink_.await_if_synchronous(); }

 private:
  void seal_group(std::span<const Plaintext> blocks, size_t bytes, Reuse reuse,
                  std::span<Pointer> pointers);

  const SiteId site_;
  Random& random_;
  BlockSink& sink_;
  const CodecSource codec_of_;
};

// Gathers the blocks of many inodes, so that they share vector lanes and messages.
class SealQueue {
 public:
  using Done = std::function<void(const Pointer&)>;

  SealQueue(Sealer& sealer, Reuse reuse) : sealer_(sealer), reuse_(reuse) {}

  // `block.bytes` must last until `done` runs, which is in this or a later add() or flush().
  void add(const Plaintext& block, Done done);
  void add(const Owner& owner, std::string bytes, BlockRole role, Done done);
  void flush();

 private:
  Sealer& sealer_;
  const Reuse reuse_;
  std::vector<Plaintext> blocks_;
  std::vector<Done> done_;
  std::list<std::string> owned_;
  size_t bytes_ = 0;
};

}  // namespace safius
