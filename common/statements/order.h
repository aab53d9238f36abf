#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "common/statements/statement.h"

namespace safius {

inline constexpr size_t kMaxHolds = 4096;
inline constexpr size_t kMaxAdjustments = 16384;
inline constexpr size_t kMaxCheckpointRootBytes = 1024;

// A hold keeps every reference, and so its block, that was live at any time between the order that
// opened it and the one that closed it. Holds are numbered from 1 as they open.
struct Holds {
  uint32_t opened = 0;           // the last one opened
  uint32_t closed = 0;           // all up to this one are closed; at most `opened`
  std::vector<uint32_t> active;  // not released; rising, and none above `opened`

  // Whether a hold keeps a reference that was stored when `born` were closed, and freed when `died`
  // were opened.
  bool cover(uint32_t born, uint32_t died) const;

  void write_to(ByteWriter& writer) const;
  static Result<Holds> read_from(ByteReader& reader);
  friend bool operator==(const Holds&, const Holds&) = default;
};

// Each does nothing to a block in another state.
enum class AdjustmentKind : uint8_t {
  kDrop = 1,      // forgets the held references that no hold covers any more
  kRevive = 2,    // makes the held references live again
  kWriteOff = 3,  // accepts a block's loss: it is neither owed nor charged until it is stored again
};

struct Adjustment {
  AdjustmentKind kind = AdjustmentKind::kDrop;
  Address address;
};

// lhashd's signed change to the ledger. It takes effect at storaged as a link of the chain, in the
// order of the fields. It states results and not steps, so an order in doubt can be made again.
struct Order {
  uint64_t number = 0;  // above that of every order granted before
  std::optional<Holds> holds;
  std::string checkpoint;  // the root of lhashd's latest, which only it can read; empty to keep it
  std::vector<Adjustment> adjustments;

  std::string encode(const SiteId& site) const;
  static Result<Order> verify(const SiteId& site, const PublicKey& lhashd, const Signed& statement);
};

}  // namespace safius
