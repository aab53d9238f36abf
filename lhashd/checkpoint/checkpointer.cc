#include "lhashd/checkpoint/checkpointer.h"

#include <algorithm>
#include <condition_variable>

#include "common/log.h"
#include "common/os/interrupt.h"
#include "common/text.h"
#include "common/wire/storage.pb.h"
#include "lhashd/checkpoint/checkpoint_writer.h"
#include "lhashd/core.h"
#include "lhashd/notary/pruning.h"

namespace safius::lhashd {
namespace {

constexpr Duration kCheckpointTick = std::chrono::seconds(1);
constexpr Duration kCheckpointRetryPause = std::chrono::seconds(5);
constexpr int kMaxExtraCheckpoints = 3;

}  // namespace

class Checkpointer::Impl {
 public:
  Impl(Core& core, TrackedJournal& journal)
      : snapshots(core),
        writer(core, journal, snapshots),
        core_(core),
        clock_(core.env.clock),
        journal_(journal),
        line_(core) {}

  // Runs `Status job()` when no other runs.
  template <typename Job>
  Status in_turn(const Job& job) {
    const InterruptScope scope([this] { return core_.stopping.load(); });
    const std::lock_guard lock(turn_);
    TRY(InterruptScope::check());
    return job();
  }

  void start_schedule() {
    const Duration interval = core_.config.checkpoint_interval;
    if (interval == Duration()) return;
    schedule_.emplace(clock_, "taking a checkpoint", std::min(interval, kCheckpointTick),
                      [this] { return run_schedule(); });
  }

  void finish(Duration patience) {
    if (!schedule_) return;
    const Instant deadline = clock_.now() + patience;
    std::unique_lock lock(mutex_);
    is_finishing_ = true;
    schedule_->wake();
    while (!has_finished_ && clock_.now() < deadline) clock_.wait_until(finished_, lock, deadline);
  }

  Status take(std::string_view snapshot_name = {}) {
    TRY(take_counting(snapshot_name));
    return {};
  }

  Status release_space() {
    std::unique_lock lock(mutex_);
    const uint64_t earlier = releases_;
    lock.unlock();
    return in_turn([&] {
      // One that started after this call did has released all that this one would.
      if (releases_ != earlier) return last_release_;
      while (clock_.now() < next_release_ && !core_.stopping) clock_.sleep_for(kInterruptPoll / 4);
      return release();
    });
  }

  Status release() {
    std::unique_lock lock(mutex_);
    ++releases_;
    lock.unlock();
    const Instant start = clock_.now();
    last_release_ = release_unless_idle();
    const Instant end = clock_.now();
    next_release_ = end + std::min(end - start, kCheckpointRetryPause);
    return last_release_;
  }

  Snapshots snapshots;
  CheckpointWriter writer;

 private:
  Result<uint64_t> take_counting(std::string_view snapshot_name) {
    due_ = clock_.now() + core_.config.checkpoint_interval;
    return writer.take(snapshot_name);
  }

  Result<storage::StatusReply> ask_storaged() {
    storage::StatusReply reply;
    const auto answered = line_.call(storage::STATUS, storage::StatusCall(), reply);
    if (!answered) return Chain::unanswered(answered.error());
    return reply;
  }

  Status prune_and_drop() {
    TRY(prune(*core_.notary));
    return writer.drop_released();
  }

  // Holds that were released before may keep just the room that the pages need.
  Result<uint64_t> take_making_room() {
    Result<uint64_t> freed = take_counting({});
    if (freed || freed.error().code != Errc::kNoSpace) return freed;
    TRY(prune_and_drop());
    storage::CompactReply reply;
    const auto compacted =
        line_.call(storage::COMPACT, storage::CompactCall(), reply, {}, kSlowCallTimeout);
    if (!compacted) return Chain::unanswered(compacted.error());
    return take_counting({});
  }

  Status release_unless_idle() {
    ASSIGN(const auto store, ask_storaged());
    ASSIGN(const bool is_current, writer.is_current());
    if (is_current && !head_after_release_.empty() && store.head_grant() == head_after_release_)
      return {};
    ASSIGN(uint64_t freed, take_making_room());
    // Another releases the hold on the pages that the last one replaced. It replaces none itself,
    // unless a row that calls for no checkpoint has changed, as when a mount is given a new mark.
    for (int extra = 0; extra < kMaxExtraCheckpoints; ++extra) {
      if (freed == 0 || journal_.need() != TrackedJournal::Need::kNone) break;
      ASSIGN(freed, take_counting({}));
    }
    TRY(prune_and_drop());
    ASSIGN(const auto after, ask_storaged());
    // The new hold keeps whatever was freed meanwhile.
    head_after_release_ = after.block_bytes() == store.block_bytes() ? after.head_grant() : "";
    held_after_release_ = after.held_bytes();
    return {};
  }

  Status run_schedule() {
    std::unique_lock lock(mutex_);
    const bool is_last = is_finishing_;
    lock.unlock();
    if (is_last || clock_.now() >= next_try_) {
      last_tick_ = in_turn([&] { return is_last ? take_if_changed() : tick(); });
      next_try_ = last_tick_ ? Instant() : clock_.now() + kCheckpointRetryPause;
    }
    lock.lock();
    has_finished_ = is_last;
    finished_.notify_all();
    return last_tick_;
  }

  Status take_if_changed() {
    ASSIGN(const bool is_current, writer.is_current());
    return is_current ? Status() : take();
  }

  Status tick() {
    TRY(writer.drop_released());
    ASSIGN(const bool is_current, writer.is_current());
    if (is_current) return {};
    ASSIGN(const auto store, ask_storaged());
    const Instant now = clock_.now();
    if (store.is_short_of_space() && store.held_bytes() > held_after_release_) {
      return now < next_release_ ? Status() : release();
    }
    held_after_release_ = std::min(held_after_release_, store.held_bytes());
    const bool can_wait =
        last_tick_ && journal_.need() == TrackedJournal::Need::kOnSchedule && now < due_;
    if (!can_wait) TRY(take_making_room());
    return {};
  }

  Core& core_;
  Clock& clock_;
  TrackedJournal& journal_;

  std::mutex turn_;  // guards `writer`, the changes to `snapshots`, and what follows
  StorageLine line_;
  Instant due_ = clock_.now() + core_.config.checkpoint_interval;
  Instant next_release_{};
  Status last_release_;
  std::string head_after_release_;
  uint64_t held_after_release_ = 0;  // what snapshots keep

  std::mutex mutex_;
  std::condition_variable finished_;
  uint64_t releases_ = 0;  // that have started; it changes under both mutexes
  bool is_finishing_ = false;
  bool has_finished_ = false;

  // The schedule's own.
  Instant next_try_{};
  Status last_tick_;
  std::optional<Periodic> schedule_;
};

Result<std::unique_ptr<Checkpointer>> Checkpointer::open(Core& core, TrackedJournal& journal) {
  auto impl = std::make_unique<Impl>(core, journal);
  TRY(impl->snapshots.load());
  TRY(impl->writer.load());
  return std::unique_ptr<Checkpointer>(new Checkpointer(std::move(impl)));
}

Checkpointer::Checkpointer(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}
Checkpointer::~Checkpointer() = default;

void Checkpointer::start_schedule() { impl_->start_schedule(); }
void Checkpointer::finish(Duration patience) { impl_->finish(patience); }

Status Checkpointer::take() {
  return impl_->in_turn([this] { return impl_->take(); });
}

Status Checkpointer::take_afresh() {
  return impl_->in_turn([this]() -> Status {
    TRY(impl_->writer.discard_pages());
    return impl_->take();
  });
}

Status Checkpointer::release_space() { return impl_->release_space(); }

Status Checkpointer::create_snapshot(std::string_view name) {
  return impl_->in_turn([&]() -> Status {
    TRY(impl_->snapshots.check_new(name));
    TRY(impl_->take(name));
    log::info("made snapshot {}", quote(name));
    // Only a later checkpoint has its row, which a rebuilt lhashd needs.
    return impl_->take();
  });
}

Status Checkpointer::delete_snapshot(std::string_view name) {
  return impl_->in_turn([&]() -> Status {
    TRY(impl_->snapshots.erase(name));
    log::info("deleted snapshot {}", quote(name));
    return impl_->release();
  });
}

Snapshots& Checkpointer::snapshots() { return impl_->snapshots; }
uint64_t Checkpointer::last_seconds() const { return impl_->writer.last_seconds(); }

}  // namespace safius::lhashd
