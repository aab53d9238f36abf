#pragma once

#include <deque>
#include <functional>
#include <optional>

#include "lhashd/checkpoint/checkpoint_reader.h"
#include "lhashd/recovery/ledger_copy.h"
#include "lhashd/storage_line.h"

namespace safius::lhashd {

class Evidence;

// Reads what storaged has, on its own terms: it compares nothing with lhashd's state, and records
// no finding. It believes only what is signed. Not thread-safe.
class StoreReader {
 public:
  struct Gaps {
    uint64_t missing = 0;  // links that nobody has, or that do not follow the one before
    uint64_t illegal = 0;
  };
  using PlaceVisitor = std::function<void(const Position&)>;

  // `core` must outlive it. Only its Env, Config and Credentials are used.
  explicit StoreReader(Core& core) : line(core), core_(core) {}

  Result<Position> head();
  // Fills an empty copy with the sealed rows. kCorrupt unless they are those that lhashd signed.
  // It hashes them in the directory `scratch`, which it removes.
  Result<Position> copy_sealed(LedgerCopy& copy, const std::string& scratch);
  // Applies every sound link after `from`: those of `held`, if it is not null, and else storaged's.
  Result<Gaps> replay(LedgerCopy& copy, Position from, Evidence* held,
                      const PlaceVisitor& visit = {});
  // Unchecked. kCorrupt if storaged says that it lacks the block.
  Result<std::string> load(const BlockRef& block);
  // The latest that the copy names, which must not outlive this object. kNotFound if there is none.
  Result<std::unique_ptr<CheckpointReader>> open_checkpoint(LedgerCopy& copy);

  StorageLine line;

 private:
  Result<std::string> copy_tree(LedgerCopy& copy, LedgerTree tree);
  Result<std::optional<Receipt>> fetch_link(uint64_t sequence, uint64_t last);

  Core& core_;
  uint64_t first_fetched_ = 0;
  std::deque<Receipt> fetched_;
};

}  // namespace safius::lhashd
