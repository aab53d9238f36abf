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
  for (const LockTable::Tenure& tenure : core_.locks.obstructions()) {
    Mount& mount = core_.mounts.at(tenure.mount);
    Sitting& sitting = sittings_[tenure.spell] = {.renewals = mount.renewals};
    const auto known = before.find(tenure.spell);
    if (known == before.end() || mount.cut_off || mount.lapsed) continue;
    sitting = known->second;
    count(sitting, tenure.mode, elapsed, news);
    if (sitting.counted >= recall_timeout_of(core_.config) && mount.renewals != sitting.renewals &&
        !mount.attaching) {
      cut_off(mount, tenure.inode);
    }
  }
}

// A writer must commit before it releases, and cannot without storaged.
void RecallWatch::count(Sitting& sitting, LockMode mode, Duration elapsed,
                        StoragedProbe::News news) {
  sitting.unconfirmed += elapsed;
  if (mode != LockMode::kExclusive || news == StoragedProbe::News::kAnswered) {
    sitting.counted += std::exchange(sitting.unconfirmed, {});
  } else if (news == StoragedProbe::News::kSilent) {
    sitting.unconfirmed = {};
  }
  if (mode == LockMode::kExclusive) probe_.request();
}

void RecallWatch::cut_off(Mount& mount, InodeNumber inode) {
  mount.cut_off = true;
  disconnect(core_, mount);
  core_.incidents.record(
      mount.row.key, Gravity::kGrave,
      fmt::format("mount {} was cut off: it kept the recalled lock on inode {:#x} past "
                  "recall-timeout while it renewed its lease",
                  raw(mount.id), raw(inode)));
}

}  // namespace safius::lhashd
