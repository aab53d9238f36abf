#pragma once

#include <functional>
#include <optional>

#include "storaged/pack_format.h"

namespace safius::storaged {

// How often a read that fails is tried.
inline constexpr int kReadAttempts = 3;

// Reads records from packs that may be damaged. Bytes that are missing or wrong give an empty
// result; an error means that the store could not be read, even when tried again. Thread-safe.
class PackReader {
 public:
  using Visitor = std::function<Status(const RecordHeader&, Location)>;
  using LossHandler = std::function<void(PackId)>;

  PackReader(PackStore& store, const PackFormat& format) : store_(store), format_(format) {}

  // A reader for which bytes that the medium will not give are missing too. It tells `on_loss` of
  // them, and of a pack that is gone. Every other error stays one.
  PackReader tolerant(LossHandler on_loss) const;

  // Whether the medium gives all of a pack's bytes.
  Result<bool> is_readable(PackId pack, uint64_t pack_bytes) const;
  // Fails if the pack belongs to another store.
  Status check_owner(PackId pack) const;
  // Visits each record from `start` on that has a sound header and ends within `pack_bytes`. It
  // steps over damage, and returns how many bytes that was.
  Result<uint64_t> scan(Location start, uint64_t pack_bytes, const Visitor& visit) const;
  // As PackStore's.
  void forget(PackId pack) const { store_.forget(pack); }

  // The `size` bytes after a record's header, unchecked.
  Result<std::optional<Buffer>> body_at(Location at, size_t size) const;
  // The body of any record but a block, if it matches `header`.
  Result<std::optional<Buffer>> checked_body(const RecordHeader& header, Location at) const;
  // Whether a block record's digests and bytes both give `address`.
  Result<bool> holds_block(const SiteId& site, Location at, const Address& address,
                           uint32_t size) const;

 private:
  Result<size_t> read(PackId pack, uint64_t offset, MutableBytes out) const;
  Result<std::optional<RecordHeader>> header_at(Location at) const;
  Result<uint64_t> next_header(Location from, uint64_t end) const;

  PackStore& store_;
  const PackFormat& format_;
  LossHandler on_loss_;
};

}  // namespace safius::storaged
