#include "storaged/compactor.h"

#include <algorithm>

#include "common/log.h"
#include "storaged/evacuation.h"
#include "storaged/transaction.h"

namespace safius::storaged {
namespace {

// How much of a pack must be dead for it to be compacted.
constexpr uint64_t kOnRequestPercent = 2;
constexpr uint64_t kShortOfSpacePercent = 20;
constexpr uint64_t kWastefulPercent = 50;
constexpr uint64_t kNearlyEmptyPercent = 90;

// Less is only the marks that the copy would have too.
constexpr uint64_t kLeastDeadBytes = 4 * kKiB;
// Each start leaves a pack. Small ones are merged once there are this many.
constexpr size_t kMaxSmallPacks = 16;
// Beside stores, the background rests this many times as long as it works.
constexpr int kRestFactor = 7;

}  // namespace

bool Compactor::Usage::is_dead_by(uint64_t percent) const {
  return (dead >= kLeastDeadBytes && dead * 100 >= pack.bytes * percent) ||
         (live == 0 && !pack.in_use);
}

Compactor::Compactor(Clock& clock, const Sizing& sizing, const PackReader& reader, PackLog& log,
                     IndexKeeper& keeper, const Space& space, const Streams& streams)
    : clock_(clock),
      sizing_(sizing),
      reader_(reader),
      log_(log),
      keeper_(keeper),
      space_(space),
      streams_(streams) {}

Result<std::vector<Compactor::Usage>> Compactor::survey() {
  // In this order: a pack that is out of use gains no live bytes.
  const std::vector<PackLog::PackInfo> packs = log_.packs();
  LiveBytes live;
  KnownPacks known;
  TRY(keeper_.read([&](Index& index) {
    live = index.live_bytes();
    known = index.known_packs();
    return Status();
  }));
  std::vector<Usage> usage;
  usage.reserve(packs.size());
  for (const PackLog::PackInfo& pack : packs) {
    const auto row = known.find(pack.id);
    const bool unreadable = row != known.end() && row->second.unreadable;
    const uint64_t kept = unreadable ? pack.bytes : live[pack.id];
    usage.push_back(
        {pack, kept, less_or_zero(pack.bytes, kept), row != known.end() && !unreadable});
  }
  return usage;
}

Result<uint64_t> Compactor::dead_bytes() {
  ASSIGN(const auto packs, survey());
  uint64_t dead = 0;
  for (const Usage& each : packs) dead += each.dead;
  return dead;
}

// Those with the least to copy come first, so that a nearly full disk gains room for the rest.
std::vector<Compactor::Usage> Compactor::choose(std::vector<Usage> packs,
                                                uint64_t dead_percent) const {
  std::erase_if(packs, [](const Usage& each) { return each.pack.in_use || !each.known; });
  const auto is_small = [&](const Usage& each) {
    return each.pack.bytes < sizing_.pack_bytes / 16;
  };
  const bool merge = std::count_if(packs.begin(), packs.end(), is_small) >= ssize_t{kMaxSmallPacks};
  std::erase_if(packs, [&](const Usage& each) {
    return !each.is_dead_by(dead_percent) && !each.pack.is_fragmented && !(merge && is_small(each));
  });
  std::stable_sort(packs.begin(), packs.end(),
                   [](const Usage& a, const Usage& b) { return a.live < b.live; });
  return packs;
}

// Lets go of full packs, and keeps the part of the log that a start must replay short.
Status Compactor::sync_log() {
  return keeper_.write([&](Index& index) -> Status {
    if (!log_.has_unsynced_pack()) return {};
    Transaction transaction(index);
    TRY(transaction.sync_log(log_, log_.epoch()));
    return transaction.commit(Durability::kLazy);
  });
}

Status Compactor::pace(bool give_way) {
  const uint64_t stores = streams_.stores();
  const bool busy = std::exchange(stores_seen_, stores) != stores;
  std::unique_lock lock(pace_mutex_);
  if (give_way && busy && waiting_callers_ == 0 && !stopped_) {
    const Instant now = clock_.now();
    clock_.wait_until(hurry_, lock, now + (now - working_since_) * kRestFactor);
  }
  working_since_ = clock_.now();
  if (stopped_) return fail(Errc::kUnavailable, "storaged is stopping");
  return {};
}

Status Compactor::evacuate(const Usage& victim, bool give_way) {
  // The configured capacity does not count here: the copy soon makes room for itself.
  ASSIGN(const uint64_t free, space_.free_disk_bytes());
  if (victim.live > free) {
    return fail(Errc::kNoSpace, "no room to compact pack {}; free some of storaged's disk",
                victim.pack.id);
  }
  working_since_ = clock_.now();
  TRY(Evacuation(victim.pack, reader_, log_, keeper_, [&] { return pace(give_way); }).run());
  log::debug("compacted pack {}: {} bytes moved, {} returned", victim.pack.id, victim.live,
             victim.dead);
  return pace(give_way);
}

std::unique_lock<std::mutex> Compactor::pause() {
  std::unique_lock pace_lock(pace_mutex_);
  ++waiting_callers_;
  hurry_.notify_all();
  pace_lock.unlock();
  std::unique_lock lock(work_mutex_);
  pace_lock.lock();
  --waiting_callers_;
  return lock;
}

Result<uint64_t> Compactor::compact_now(uint64_t enough_bytes) {
  const auto paused = pause();
  TRY(log_.check_writable());
  troublesome_.clear();
  ASSIGN(auto packs, survey());
  if (!packs.empty() && packs.back().is_dead_by(kOnRequestPercent)) log_.roll();
  TRY(sync_log());
  ASSIGN(packs, survey());
  uint64_t returned = 0;
  Status outcome;
  for (const Usage& victim : choose(std::move(packs), kOnRequestPercent)) {
    if (returned >= enough_bytes) break;
    // One unreadable pack must not keep the space of the others.
    if (Status emptied = evacuate(victim, false); emptied) {
      returned += victim.dead;
    } else {
      outcome = std::move(emptied);
      if (outcome.error().code == Errc::kUnavailable) break;
    }
  }
  TRY(outcome);
  return returned;
}

Status Compactor::compact_in_background() {
  const std::unique_lock lock(work_mutex_, std::try_to_lock);
  if (!lock || !log_.check_writable()) return {};
  TRY(sync_log());
  ASSIGN(auto packs, survey());
  ASSIGN(const uint64_t free, space_.free_bytes());
  uint64_t live = 0;
  uint64_t dead = 0;
  for (const Usage& each : packs) {
    live += each.live;
    dead += each.dead;
  }
  // While there is room, waiting is cheaper: what is half dead now tends to die altogether.
  const bool pressing = free < 2 * sizing_.reserve_bytes;
  const uint64_t percent = pressing                                   ? kShortOfSpacePercent
                           : dead > live / 2 + 2 * sizing_.pack_bytes ? kWastefulPercent
                                                                      : kNearlyEmptyPercent;
  for (const Usage& victim : choose(std::move(packs), percent)) {
    if (troublesome_.contains(victim.pack.id)) continue;
    if (Status emptied = evacuate(victim, !pressing); !emptied) {
      if (emptied.error().code == Errc::kIo) troublesome_.insert(victim.pack.id);
      return emptied;
    }
    const std::lock_guard pace_lock(pace_mutex_);
    if (waiting_callers_ > 0) break;
  }
  return {};
}

void Compactor::stop() {
  const std::lock_guard lock(pace_mutex_);
  stopped_ = true;
  hurry_.notify_all();
}

}  // namespace safius::storaged
