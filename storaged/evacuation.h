#pragma once

#include <functional>
#include <vector>

#include "storaged/index_keeper.h"

namespace safius::storaged {

// Copies what is live in one pack to the end of the log, and then deletes the pack. The pack must
// not be in use. If it fails or the power does, the pack stays and the copies are dead space.
// It refuses a pack that the index does not know in full.
class Evacuation {
 public:
  // `between_writes` may pause, or fail to call the work off.
  Evacuation(const PackLog::PackInfo& pack, const PackReader& reader, PackLog& log,
             IndexKeeper& keeper, std::function<Status()> between_writes);

  Status run();
  // Copies only the links of the last group, wherever they are. This run may be the first to count
  // them as granted, and a mark of an earlier run that gave them up may yet reach a remote store.
  Status renew_last_links();

 private:
  struct Move {
    RecordHeader header;
    Location from;
    std::string key;  // of its RecordRow; empty for a block
    Location to;
  };

  Status check_generation() const;
  Status check_known(const Index& index) const;
  Status remove_pack();
  Result<uint64_t> live_bytes();
  Status move_evidence();
  Status move_scanned_blocks();
  Status move_indexed_blocks();
  Status copy(const Move& move);
  Status append_copies();
  Status update_index(bool last);
  Status record_moves(Index& index, bool last);

  const PackLog::PackInfo pack_;
  const PackReader& reader_;
  PackLog& log_;
  IndexKeeper& keeper_;
  const std::function<Status()> between_writes_;
  const uint64_t epoch_;
  const uint64_t generation_;

  std::vector<Move> moves_;     // not yet in the index
  std::vector<Buffer> bodies_;  // of the last moves, which are not yet in the log
  uint64_t body_bytes_ = 0;
  uint64_t remaining_bytes_ = 0;  // at least what is live and not yet copied
  std::vector<PackPin> pins_;
};

}  // namespace safius::storaged
