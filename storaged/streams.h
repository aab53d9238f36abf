#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <span>
#include <vector>

#include "storaged/quota.h"
#include "storaged/space.h"

namespace safius::storaged {

// Bounds the memory that unsigned blocks take. Past the total, a stream may still fill one batch.
inline constexpr size_t kMaxHeldBlocksPerStream = 128 * kKiB;
inline constexpr size_t kMaxHeldBlocks = 256 * kKiB;

// One connection's hold on a stream.
struct Binding;

// The open streams, with their unsigned blocks and their allowances. Thread-safe. Calls on a
// binding that has been replaced or closed give kFenced.
class Streams {
 public:
  // Where a request's blocks are, kept there while this exists.
  struct Claim {
    std::vector<Location> locations;  // one for each store operation
    std::vector<PackPin> pins;
  };

  struct Allowance {
    uint64_t bytes = 0;
    bool is_limited_by_quota = false;
  };

  Streams(Clock& clock, Duration hold_time, const Sizing& sizing, const Space& space,
          const RuleBook& rules, IndexKeeper& keeper);

  // Fences the stream's earlier binding, unless that is of a later connection: then kFenced.
  // `connection` numbers them by arrival.
  Result<std::shared_ptr<Binding>> open(const StreamId& id, uint64_t connection);
  void close(Binding& binding);
  void close_all();
  bool is_open(const StreamId& id) const;
  // kDenied unless `binding` is for the request's stream.
  Status check(const Binding& binding, const Request& request) const;

  // Before blocks are written: checks the limits, and takes their cost from the allowance. It
  // reads the index, as renew_allowance() does, so neither is for the index's writer.
  Status make_room(Binding& binding, std::span<const Record> blocks);
  Status hold(Binding& binding, std::span<const Record> blocks, const PackLog::Appended& appended);
  // kNotFound unless every stored block is held, from the log's epoch `epoch`.
  Result<Claim> claim(Binding& binding, const Request& request, uint64_t epoch);
  // What the stream's allowances have covered and no grant has used, whatever the quota is now.
  uint64_t covered_bytes(const Binding& binding) const;
  // For a request that stores more than the `covered` bytes; see Overdraft::draw().
  Status overdraw(const Binding& binding, const Charge& charge, uint64_t covered,
                  uint64_t used_after);
  // After a grant.
  void release(Binding& binding, const Request& request);
  // Drops the blocks whose time is up or whose epoch is over.
  void expire(uint64_t epoch);

  Result<Allowance> renew_allowance(Binding& binding, uint64_t wanted_bytes);
  // Whether allowances are about to run out.
  bool is_short_of_space(uint64_t free_bytes) const;
  // Counts STOREs, so that background work can give way to them.
  uint64_t stores() const { return stores_; }
  size_t held_blocks() const {
    const std::lock_guard lock(mutex_);
    return held_blocks_;
  }

 private:
  struct Account {
    uint64_t granted_bytes = 0;  // of all the user's stores since the start
    Overdraft overdraft;
  };
  // A user's charge, read without the lock when `granted_bytes` stood as here.
  struct Reading {
    Charge charge;
    uint64_t granted_bytes = 0;
  };

  // No value for a user without a quota.
  Result<std::optional<Reading>> read_charge(const Binding& binding);
  uint64_t quota_left(const Binding& binding, const Reading& reading);
  uint64_t taken_by_other_streams(const Binding& binding) const;
  uint64_t lhashd_keep_bytes() const;
  Status check_limits(const Binding& binding, size_t count, uint64_t cost) const;
  uint64_t bytes_to_keep(const Binding& binding, uint64_t cost) const;
  void expire(Binding& binding, uint64_t epoch, Instant now);
  void promise(Binding& binding, uint64_t bytes);
  void fence(Binding& binding);

  Clock& clock_;
  const Duration hold_time_;
  const uint64_t reserve_bytes_;
  const uint64_t floor_bytes_;
  const Space& space_;
  const RuleBook& rules_;
  IndexKeeper& keeper_;
  std::atomic<uint64_t> stores_ = 0;

  mutable std::mutex mutex_;
  std::map<StreamId, std::shared_ptr<Binding>> bindings_;
  std::map<UserId, Account> accounts_;
  uint64_t promised_bytes_ = 0;
  size_t held_blocks_ = 0;
};

}  // namespace safius::storaged
