#pragma once

#include <cstdint>
#include <memory>
#include <string_view>

#include "common/os/clock.h"
#include "common/result.h"

namespace safius::lhashd {

struct Core;
class Snapshots;
class TrackedJournal;

// Whether checkpoints have the journal's row with this key. They leave out the evidence, kSealed,
// kLastOrder, kLastPrune, and the Checkpointer's record of its own pages and holds.
bool is_checkpointed(std::string_view key);

// Stores the journal in the untrusted store, keeps the holds, and returns the space of released
// ones. Nothing else may put holds or a checkpoint in an Order. Thread-safe; callers hold no lock.
// After a failure or a crash, the next checkpoint settles whatever was left in doubt.
//
// A journal that is rebuilt from a checkpoint must have
//  - the checkpoint's rows, and no other row of Table::kCheckpoints;
//  - kSealed, and a kLastOrder that is no lower than the ledger's Fact::kOrderNumber.
// The next checkpoint then prunes, takes the holds and the old pages over from the ledger, forgets
// the snapshots whose holds are released, and stores every page anew. It releases the old
// checkpoint's hold, so the blocks that the rebuilt i-tbl needs must have been revived by then.
class Checkpointer {
 public:
  // `journal` is Core::journal. Both must outlive the result, and so must Core::notary.
  static Result<std::unique_ptr<Checkpointer>> open(Core& core, TrackedJournal& journal);
  // Waits for a run under way, which Core::stopping cuts short.
  ~Checkpointer();

  // Takes checkpoints by itself from now on, unless Config::checkpoint_interval is zero.
  void start_schedule();
  // For a clean stop: gives the schedule this long to store what has changed.
  void finish(Duration patience);

  // Takes a checkpoint, and returns once storaged has granted its root.
  Status take();
  // The same, but it uses no page of an earlier one. For when storaged may have lost some.
  Status take_afresh();
  // Takes a checkpoint, prunes, and drops the blocks that no hold covers any more. Calls that wait
  // together share a run, and runs take at most half of the time.
  Status release_space();

  // kExists, kLimit past kMaxSnapshots; after another error the snapshot may exist.
  Status create_snapshot(std::string_view name);
  // Returns once its blocks are dropped. kNotFound; after another error it may be gone.
  Status delete_snapshot(std::string_view name);
  Snapshots& snapshots();

  uint64_t last_seconds() const;  // of the latest checkpoint that storaged granted; 0 for none

 private:
  class Impl;
  explicit Checkpointer(std::unique_ptr<Impl> impl);
  std::unique_ptr<Impl> impl_;
};

}  // namespace safius::lhashd
