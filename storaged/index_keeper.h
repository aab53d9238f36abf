#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <shared_mutex>

#include "storaged/pack_log.h"
#include "storaged/recovery.h"
#include "storaged/rule_book.h"
#include "storaged/sizing.h"

namespace safius::storaged {

// Owns the index and lends it out. It opens it again after a failed write and rebuilds it after
// damage, while the daemon runs. Thread-safe.
class IndexKeeper {
 public:
  // Runs a second time if the first found damage.
  using Work = std::function<Status(Index&)>;

  IndexKeeper(Disk& disk, const Config& config, const Sizing& sizing, PackStore& store,
              const PackReader& reader, PackLog& log, RuleBook& rules);

  // Recovers the index and the rules, and readies the log. Call it once, first.
  Status start();

  // Runs beside other readers and the writer. `work` must not call the keeper's read() or write().
  Status read(const Work& work);
  // Runs as the only writer of the index, the chain and the rules.
  Status write(const Work& work);
  // Runs `work` as the writer, and then rebuilds the index. `work` returns a link that it has made
  // durable, or none. If the rebuild fails, the next call tries it again.
  Status rebuild_after(const std::function<Result<Head>(Index&)>& work);
  // Waits for the writer and holds off the next.
  std::unique_lock<std::mutex> pause_writes() { return std::unique_lock(writer_mutex_); }

  // As the last write left it.
  Summary summary() const;
  uint64_t head_sequence() const { return head_sequence_; }
  // Changes whenever the index has been recovered.
  uint64_t generation() const { return generation_; }

 private:
  struct Recovered {
    std::unique_ptr<Index> index;
    Doubt doubt;
  };

  Status repair();
  Status check_disk_is_writable();
  Status recover(bool starting);
  // Leaves in `known` the index's summary as far as it got.
  Result<Recovered> open_and_replay(RecoveryInput& input, bool starting, Summary& known);
  Result<Recovered> replace_index(RecoveryInput input, const Summary& known);
  Result<Head> saved_head(const std::string& path) const;
  void publish();

  Disk& disk_;
  const Config& config_;
  const std::string directory_;
  const Database::Tuning tuning_;
  PackStore& store_;
  const PackReader& reader_;
  PackLog& log_;
  RuleBook& rules_;

  std::mutex writer_mutex_;
  bool must_rebuild_ = false;
  Head unindexed_head_;            // from rebuild_after()
  std::shared_mutex index_mutex_;  // replacing the index takes both
  std::unique_ptr<Index> index_;   // null after a failed repair

  mutable std::mutex summary_mutex_;
  Summary summary_;
  std::atomic<uint64_t> head_sequence_ = 0;
  std::atomic<uint64_t> generation_ = 0;
};

}  // namespace safius::storaged
