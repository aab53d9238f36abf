#include "lhashd/group/log_keeper.h"

#include "common/log.h"
#include "common/text.h"

namespace safius::lhashd {
namespace {

constexpr Duration kTrimInterval = std::chrono::seconds(1);
constexpr uint64_t kRoundsBetweenCompactions = 5;
// etcd serves nobody else while it deletes.
constexpr uint64_t kMostEntriesDropped = 8192;

}  // namespace

LogKeeper::LogKeeper(const GroupJournal::Parts& parts)
    : parts_(parts), schedule_(parts.env.clock, "trimming the log in etcd", kTrimInterval, [this] {
        return is_started_ && parts_.leadership.check() ? trim() : Status();
      }) {}

void LogKeeper::start() {
  is_started_ = true;
  schedule_.wake();
}

// Gives the place up to which every member that still counts has the log.
Result<Place> LogKeeper::weigh_followers(const Board::Followers& followers, const Place& own) {
  Place least = own;
  std::map<std::string, Known> known;
  for (const auto& [address, follower] : followers.by_address) {
    const Place& place = follower.durable;
    if (address == parts_.settings.address) continue;
    if (place.group != own.group ||
        own.bytes - std::min(place.bytes, own.bytes) > parts_.settings.most_log_bytes) {
      TRY(parts_.board.forget(parts_.leadership.term(), address));
      log::warning("{} is too far behind; it must copy the leader's state before it can lead",
                   printable(address));
      continue;
    }
    if (place.entries < least.entries) least = place;
    known[address] = {follower, parts_.env.clock.now()};
  }
  const std::lock_guard lock(mutex_);
  for (auto& [address, now] : known) {
    const auto before = followers_.find(address);
    if (before != followers_.end() && before->second.last.revision == now.last.revision) {
      now.heard = before->second.heard;
    }
  }
  followers_ = std::move(known);
  log_bytes_ = own.bytes - std::min(least.bytes, own.bytes);
  return least;
}

Status LogKeeper::trim() {
  if (parts_.replica.place() != synced_) {
    const Result<Place> durable = parts_.replica.sync();
    if (!durable) parts_.leadership.end(durable.error());
    TRY(durable);
    // The next leader keeps the log from here for this member.
    TRY(parts_.board.report(*durable));
    synced_ = *durable;
  }
  ASSIGN(const Board::Followers followers, parts_.board.followers());
  ASSIGN(const Place least, weigh_followers(followers, synced_));
  for (uint64_t next = std::max<uint64_t>(followers.first_entry, 1); next <= least.entries;) {
    TRY(parts_.leadership.check());
    const uint64_t through = std::min(least.entries, next + kMostEntriesDropped);
    TRY(parts_.board.drop_entries(parts_.leadership.term(), through));
    next = through + 1;
  }
  if (++rounds_ % kRoundsBetweenCompactions != 0) return {};
  const uint64_t end = std::exchange(history_end_, followers.revision);
  return end == 0 ? Status() : parts_.board.drop_history(end);
}

group::LeaderReply LogKeeper::describe() {
  const uint64_t entries = parts_.replica.place().entries;
  group::LeaderReply reply;
  reply.set_term(parts_.leadership.term());
  reply.set_address(printable(parts_.settings.address));
  const std::lock_guard lock(mutex_);
  reply.set_log_bytes(log_bytes_);
  for (const auto& [address, known] : followers_) {
    group::LeaderReply::Member& member = *reply.add_followers();
    member.set_address(printable(address));
    member.set_entries_behind(entries - std::min(known.last.durable.entries, entries));
    member.set_seconds_silent((parts_.env.clock.now() - known.heard) / std::chrono::seconds(1));
  }
  return reply;
}

}  // namespace safius::lhashd
