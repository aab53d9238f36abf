#include "lhashd/recall_watch.h"

#include <algorithm>

#include "common/os/interrupt.h"
#include "common/wire/storage.pb.h"
#include "lhashd/attachment.h"

namespace safius::lhashd {
namespace {

Duration recall_timeout_of(const Config& config) {
  return config.recall_timeout != Duration() ? config.recall_timeout
                                             : kDefaultRecallLeases * config.lease;
}

// Long enough for two sitters in turn to be cut off and lapse. Without a bound, two mounts could
// keep each other queued for ever.
Duration queueing_allowance_of(const Config& config) {
  return 2 * (recall_timeout_of(config) + config.lease);
}

}  // namespace

StoragedProbe::~StoragedProbe() {
  stopping_ = true;
  request();
  thread_.join();
}

void StoragedProbe::request() {
  const std::lock_guard lock(mutex_);
  requested_ = true;
  work_.notify_all();
}

StoragedProbe::News StoragedProbe::take_news() {
  const std::lock_guard lock(mutex_);
  return std::exchange(news_, News::kNone);
}

void StoragedProbe::run() {
  const InterruptScope scope([this] { return stopping_.load(); });
  std::unique_lock lock(mutex_);
  while (true) {
    work_.wait(lock, [this] { return requested_; });
    if (stopping_) return;
    requested_ = false;
    lock.unlock();
    const Status answered = call();
    lock.lock();
    news_ = std::max(news_, answered ? News::kAnswered : News::kSilent);
  }
}

// A late answer would vouch for all the time that it took.
Status StoragedProbe::call() const {
  const Config& config = core_.config;
  const Instant deadline = core_.env.clock.now() + recall_timeout_of(config) / 4;
  const Peer storaged{"storaged", config.storaged, config.storaged_key};
  ASSIGN(auto stream, connect_secure(core_.env, core_.self, storaged, deadline));
  Channel channel(std::move(stream), 0);
  TRY(channel.round_trip(storage::STATUS, storage::StatusCall(), deadline));
  return {};
}

void RecallWatch::tick(Duration elapsed) {
  const StoragedProbe::News news = probe_.take_news();
  const auto before = std::exchange(sittings_, {});
  // Nobody can be blamed while lhashd itself grants or commits nothing.
  if (core_.grace.active || !core_.journal.writable()) return;
  const Duration timeout = recall_timeout_of(core_.config);
  std::map<MountId, InodeNumber> awaited;
  for (const LockTable::Tenure& tenure : core_.locks.obstructions()) {
    Mount& mount = core_.mounts.at(tenure.mount);
    Sitting& sitting = sittings_[tenure.spell] = {.renewals = mount.renewals};
    const auto known = before.find(tenure.spell);
    if (known == before.end() || mount.cut_off || mount.lapsed) continue;
    sitting = known->second;
    if (!awaited.contains(mount.id)) awaited[mount.id] = core_.locks.highest_awaited(mount.id);
    // Rename locks have the lowest numbers, so this is the order in which fileservers pin.
    count(sitting, tenure.mode, awaited[mount.id] > tenure.inode, elapsed, news);
    const Duration excess =
        std::max(sitting.queued - queueing_allowance_of(core_.config), Duration());
    if (sitting.counted + excess >= timeout && mount.renewals != sitting.renewals &&
        !mount.attaching) {
      cut_off(mount, tenure.inode, sitting.counted < timeout);
    }
  }
}

// A writer must commit before it releases, and cannot without storaged. A queued mount may be
// waiting for a writer.
void RecallWatch::count(Sitting& sitting, LockMode mode, bool is_queued, Duration elapsed,
                        StoragedProbe::News news) {
  (is_queued ? sitting.unconfirmed_queued : sitting.unconfirmed) += elapsed;
  const bool answered = news == StoragedProbe::News::kAnswered;
  if (answered || mode != LockMode::kExclusive)
    sitting.counted += std::exchange(sitting.unconfirmed, {});
  if (answered) sitting.queued += std::exchange(sitting.unconfirmed_queued, {});
  if (news == StoragedProbe::News::kSilent) sitting.unconfirmed = sitting.unconfirmed_queued = {};
  if (is_queued || mode == LockMode::kExclusive) probe_.request();
}

void RecallWatch::cut_off(Mount& mount, InodeNumber inode, bool is_excusable) {
  core_.incidents.record(
      mount.row.key, is_excusable ? Gravity::kMinor : Gravity::kGrave,
      fmt::format("mount {} was cut off: it kept the recalled lock on inode {:#x} past "
                  "recall-timeout while it {}",
                  raw(mount.id), raw(inode),
                  is_excusable ? "waited for other locks" : "renewed its lease"));
  mount.cut_off = true;
  disconnect(core_, mount);
}

}  // namespace safius::lhashd
