#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <set>
#include <vector>

#include "storaged/streams.h"

namespace safius::storaged {

// Decides which packs to empty, and when. Thread-safe; one compaction runs at a time.
class Compactor {
 public:
  Compactor(Clock& clock, const Sizing& sizing, const PackReader& reader, PackLog& log,
            IndexKeeper& keeper, const Space& space, const Streams& streams);

  // Compacts every pack with dead space worth the copying, the current one included, until
  // `enough_bytes` are back. Returns by how much the packs shrank.
  Result<uint64_t> compact_now(uint64_t enough_bytes);
  // Compacts what is cheap or pressing, and gives way to stores meanwhile.
  Status compact_in_background();
  // The bytes in packs that nothing refers to.
  Result<uint64_t> dead_bytes();
  // Waits for the compaction under way and holds off the next.
  std::unique_lock<std::mutex> pause();
  // Makes compactions end soon, present and future.
  void stop();

 private:
  struct Usage {
    PackLog::PackInfo pack;
    uint64_t live = 0;
    uint64_t dead = 0;
    bool known = false;  // to the index, in full

    bool is_dead_by(uint64_t percent) const;
  };

  Result<std::vector<Usage>> survey();
  std::vector<Usage> choose(std::vector<Usage> packs, uint64_t dead_percent) const;
  Status sync_log();
  Status evacuate(const Usage& victim, bool give_way);
  Status pace(bool give_way);

  Clock& clock_;
  const Sizing sizing_;
  const PackReader& reader_;
  PackLog& log_;
  IndexKeeper& keeper_;
  const Space& space_;
  const Streams& streams_;

  std::mutex work_mutex_;
  std::set<PackId> troublesome_;  // the background leaves these to compact_now()
  Instant working_since_;
  uint64_t stores_seen_ = 0;

  std::mutex pace_mutex_;
  std::condition_variable hurry_;
  size_t waiting_callers_ = 0;
  bool stopped_ = false;
};

}  // namespace safius::storaged
