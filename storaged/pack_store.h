#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <span>
#include <string>

#include "common/os/disk.h"

namespace safius::storaged {

using PackId = uint64_t;  // from 1, in the order of creation

// A pack that is being written. Thread-safe. Each range is written once.
class PackWriter {
 public:
  virtual ~PackWriter() = default;

  virtual Status write_at(uint64_t offset, std::span<const ByteView> pieces) = 0;
  // A hint that a range is complete.
  virtual void start_writeback(uint64_t offset, uint64_t length) = 0;
  // Makes the pack's existence and every finished write durable. One call at a time.
  virtual Status sync() = 0;
  // After a failure, drops what follows the last good sync, as far as that is still possible.
  virtual void discard_from(uint64_t offset) = 0;
  // Whether the pack should end, whatever its size.
  virtual bool is_full() { return false; }
};

// Where packs live. Thread-safe.
class PackStore {
 public:
  virtual ~PackStore() = default;

  // Every pack, with its size.
  virtual Result<std::map<PackId, uint64_t>> list() = 0;
  virtual Result<std::unique_ptr<PackWriter>> create(PackId pack) = 0;
  // Fills `out` unless the pack ends first. kNotFound if there is no such pack, and kIo only if the
  // medium failed to give these bytes.
  virtual Result<size_t> read(PackId pack, uint64_t offset, MutableBytes out) = 0;
  // Afterwards, whatever can be read of an earlier process's writes to a pack is durable.
  virtual Status settle(PackId pack) = 0;
  // Durable on return. A missing pack is no error.
  virtual Status remove(PackId pack) = 0;
  virtual Result<DiskSpace> space() = 0;
  // Tries whether the medium takes writes.
  virtual Status probe() { return {}; }

  // The rest matters only for a remote store, which another server can take over, and which an
  // earlier one's writes can reach late.
  virtual bool is_remote() const { return false; }
  virtual PackId least_new_pack() const { return 1; }
  // Whether a copy of the pack would be much cheaper to read.
  virtual bool is_fragmented(PackId /*pack*/) const { return false; }
  // Makes the next reads of a pack come from the medium.
  virtual void forget(PackId /*pack*/) {}
  // Succeeds only if no other server had taken over when it was called.
  virtual Status confirm() { return {}; }
  // Why calls have been waiting or failing, if they have.
  virtual Status fault() { return {}; }
  // Makes every wait end soon, present and future.
  virtual void hurry() {}
};

// Packs as the files of `directory`, which is made if need be.
Result<std::unique_ptr<PackStore>> open_pack_directory(Disk& disk, const std::string& directory);

}  // namespace safius::storaged
