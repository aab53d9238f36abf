#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <future>
#include <vector>

#include "common/statements/request.h"
#include "lhashd/storage_line.h"

namespace safius::lhashd {

// A block, and which of its chunks to check. With none listed, it is all of them.
struct Probe {
  BlockRef block;
  std::vector<uint32_t> chunks;

  uint64_t bytes() const;
};

// Loads blocks from storaged as any reader does, and checks them against their addresses. Eight
// connections and threads each work on a batch of about 1 MiB. Not thread-safe. The destructor
// waits for the loads under way.
class BlockChecker {
 public:
  // Runs within add() and finish(), which return its error. The cause is kCorrupt if storaged lacks
  // the block or gave other bytes, and anything else if it gave no answer or refused.
  using OnFailure = std::function<Status(const BlockRef&, const Error& cause)>;

  BlockChecker(Core& core, OnFailure on_failure)
      : core_(core), on_failure_(std::move(on_failure)) {}

  Status add(Probe probe);
  // Returns when all that was added has been checked.
  Status finish();

 private:
  using Failures = std::vector<std::pair<BlockRef, Error>>;
  struct Lane {
    explicit Lane(Core& core) : line(core) {}

    StorageLine line;
    std::future<Failures> outcome;
  };

  Status dispatch();
  Status collect(Lane& lane);

  Core& core_;
  const OnFailure on_failure_;
  std::vector<Probe> batch_;
  uint64_t batch_bytes_ = 0;
  size_t dispatched_ = 0;
  std::deque<Lane> lanes_;
};

}  // namespace safius::lhashd
