#pragma once

#include <atomic>
#include <cstdint>
#include <optional>
#include <string_view>

#include "lhashd/checkpoint/page_tree.h"
#include "lhashd/checkpoint/snapshots.h"

namespace safius::lhashd {

// The steps of a checkpoint, and the holds. The journal has the holds and the root that are wanted
// before any order states them, so each order also settles one that was left in doubt.
// Not thread-safe, but for last_seconds().
class CheckpointWriter {
 public:
  // The arguments must outlive it.
  CheckpointWriter(Core& core, TrackedJournal& journal, Snapshots& snapshots)
      : core_(core), journal_(journal), snapshots_(snapshots) {}
  Status load();

  // Whether the latest checkpoint is finished and has the journal's rows. After a restart, the
  // first call reads them all.
  Result<bool> is_current();
  // With a name, the checkpoint becomes a snapshot. Returns how many pages it freed, which stay
  // held until the next one.
  Result<uint64_t> take(std::string_view snapshot_name = {});
  // The next checkpoint uses no page of an earlier one.
  Status discard_pages();
  // Drops the blocks that were kept by the holds whose release is under the seal.
  Status drop_released();

  uint64_t last_seconds() const { return last_seconds_; }

 private:
  struct State {
    uint32_t opened = 0;
    uint32_t closed = 0;
    CheckpointRoot root;
    Nonce stream;               // the only one that may have a request in doubt
    Holds swept;                // no block is held that these do not cover, up to their seal
    uint64_t last_finding = 0;  // that was looked at for a lost page
    bool is_finished = false;

    void write_to(ByteWriter& writer) const;
    static State read_from(ByteReader& reader);
  };

  Status save(Batch& batch);
  Status save();
  Status inherit();
  Status discard_if_page_is_lost();
  Status publish();
  Status open_stream();
  Status store_cut(std::string_view snapshot_name);
  Result<uint64_t> run_steps(std::string_view snapshot_name);

  Core& core_;
  TrackedJournal& journal_;
  Snapshots& snapshots_;
  State state_;
  bool must_inherit_ = false;
  // Both are dropped after a failure. Without a tree, every row must be compared.
  std::optional<PageTree> tree_;
  std::optional<PageStream> stream_;
  std::atomic<uint64_t> last_seconds_ = 0;
};

}  // namespace safius::lhashd
