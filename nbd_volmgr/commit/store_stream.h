#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <set>

#include "common/metrics/metrics.h"
#include "nbd_volmgr/blocks/sealer.h"
#include "nbd_volmgr/commit/stream_opening.h"
#include "nbd_volmgr/worker.h"

namespace safius {

// A fileserver's stores and frees on their way to storaged. Blocks stream out unsigned as they are
// sealed; a thread signs for them in batches, one batch at a time, and adds the frees that the log
// owes. Blocks stay in memory until granted, and are sent again after a broken connection.
//
// When storaged refuses a batch and lhashd confirms that the user has lost one of its filegroups,
// that filegroup's frees are forfeited. If the batch stored into it, the stream halts: it goes on
// freeing, but no store is granted until drop_ungranted(). Thread-safe.
class StoreStream final : public BlockSink {
 public:
  struct Events {
    std::function<void()> on_progress;
    // A try failed for another reason than an outage. The stream keeps trying.
    std::function<void(const Error&)> on_failure;
    // Asks lhashd which of these the user may not write.
    std::function<Result<std::set<FilegroupId>>(const std::set<FilegroupId>&)> find_unwritable;
    // Why lhashd will not have this fileserver, if it will not.
    std::function<std::optional<Error>()> lhashd_fault;
    // Asks lhashd to let go of the freed blocks that its checkpoint keeps.
    std::function<Status()> release_held;
  };

  // `budget_bytes` is the most allowance worth having.
  StoreStream(const Env& env, const Profile& profile, LocalLog& log, BlockCache& cache,
              Witness& witness, uint64_t budget_bytes);
  ~StoreStream();

  // Connects once, and returns the stream's last batch. For use before start().
  Result<std::optional<Receipt>> connect();
  void start(UserId user, Events events);
  void stop();

  void store(std::shared_ptr<const BlockGroup> group, Reuse reuse) override;
  Status await_if_synchronous() override;
  size_t max_group_blocks() const override;

  // The number of the next store; see LogState.
  uint64_t stores_submitted();
  // Both sign at once, and end early with the error of a failed try. A halt ends the first with
  // kDenied.
  Status await_granted(uint64_t stores);
  Status await_frees();
  // The log has frees that it did not have, or room for more receipts.
  void wake();
  // Ends the waits that are under way with `error`.
  void fail_waiters(const Error& error);

  bool is_halted() const { return is_halted_; }
  // Ends a halt. Later stores take the numbers of the dropped ones, so no Update may be running,
  // and every transaction that has not committed must be abandoned.
  void drop_ungranted();

  // By space_cost(): what is not granted yet, and how much storaged has promised room for.
  uint64_t pending_bytes() const { return pending_bytes_; }
  uint64_t allowance_bytes() const { return allowance_bytes_; }
  // With `reclaim`, both servers first return what space they can, if there is little.
  Result<uint64_t> renew_allowance(bool reclaim);
  // Why the allowance was short at its last renewal: kQuota or kNoSpace.
  Failure shortage() const;
  // Set while storaged is known to be rolled back.
  std::optional<Error> rollback();

  // Past this many bytes of receipts, nothing more may be queued until lhashd has them.
  static constexpr uint64_t kMaxReceiptBytes = 12 * kMiB;

 private:
  struct Queued {
    std::shared_ptr<const BlockGroup> group;
    Reuse reuse;
    uint64_t cost;
  };
  using Lock = std::unique_lock<std::mutex>;

  void run();
  Status release_held();
  Status step();
  Status reconnect();
  void disconnect();
  bool await_batch();
  Status sign_batch();
  Status send_batch(const Signed& request);
  Status accept_grant(const Signed& request, std::string_view grant);
  void accept_allowance(uint64_t bytes);
  Status forfeit_lost_filegroups(const Signed& request);
  Error explain(const Error& error) const;
  void send_blocks(const std::shared_ptr<const BlockGroup>& group);
  void report_gauges(metrics::Gauges& gauges);
  void note_failure(const Error& error);
  template <typename Predicate>
  Status await(Lock& lock, Predicate done);

  const Env env_;
  const Profile& profile_;
  LocalLog& log_;
  BlockCache& cache_;
  Witness& witness_;
  const uint64_t budget_bytes_;
  UserId user_{};
  Events events_;
  std::atomic<uint64_t> pending_bytes_ = 0;
  std::atomic<uint64_t> allowance_bytes_ = 0;
  std::atomic<bool> wants_allowance_ = false;  // a fileserver that only reads takes none
  std::atomic<bool> is_limited_by_quota_ = false;
  std::atomic<bool> is_rolled_back_ = false;
  std::atomic<Instant> last_answer_{};
  std::atomic<bool> is_halted_ = false;  // changes under the mutex
  bool is_forfeit_unsynced_ = false;     // only for the stream's thread

  std::mutex mutex_;
  std::condition_variable work_;
  std::condition_variable progress_;
  std::unique_ptr<RpcClient> connection_;  // only the stream's thread changes it
  bool is_open_ = false;                   // stores go out as they come
  std::optional<Error> store_refusal_;     // on this connection
  std::deque<Queued> queue_;
  size_t signed_groups_ = 0;  // at the queue's front, in the request that awaits its grant
  uint64_t submitted_ = 0;
  uint64_t granted_ = 0;
  uint64_t wanted_ = 0;  // somebody waits for the stores below this
  size_t free_waiters_ = 0;
  bool is_releasing_ = false;
  Instant due_ = kNever;
  uint64_t renewals_ = 0;  // of the allowance, by the stream's thread
  uint64_t forfeits_ = 0;
  uint64_t failures_ = 0;
  Error failure_{};
  Worker worker_{mutex_, work_};
  metrics::Source gauges_{[this](metrics::Gauges& to) { report_gauges(to); }};
};

}  // namespace safius
