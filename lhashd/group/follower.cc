#include "lhashd/group/follower.h"

#include "common/log.h"
#include "common/text.h"
#include "lhashd/group/state_copy.h"

namespace safius::lhashd {
namespace {

constexpr Duration kReportInterval = std::chrono::seconds(1);

}  // namespace

Status Follower::open() {
  if (replica_ || lack_) return {};
  auto opened = Replica::open(env_, config_, settings_.address);
  if (opened) {
    replica_ = std::move(*opened);
  } else if (opened.error().code == Errc::kCorrupt) {
    distrust(opened.error());
  } else if (opened.error().code == Errc::kNotFound) {
    const bool has_files =
        !env_.disk.list(config_.state_dir).value_or(std::vector<std::string>()).empty();
    lack_ = {{Errc::kNotFound, "it has no state yet"}, has_files};
  } else {
    return Failure(opened.error());
  }
  return {};
}

void Follower::distrust(const Error& damage) {
  replica_.reset();
  lack_ = {damage, true};
}

// The beat was sent before it was first seen here, so the leader's own time runs out first.
bool Follower::is_vacant(const Board::View& view) {
  const Instant now = env_.clock.now();
  if (std::exchange(beat_revision_, view.beat_revision) != view.beat_revision) beat_seen_ = now;
  return now >= beat_seen_ + view.silence_allowed;
}

// Such a replica may be the only copy of commits that were acknowledged, so it is left as it is.
Status Follower::check_place(const Place& head) {
  const Place own = replica_->place();
  if (own.entries < head.entries || own == head) return {};
  return fail(Errc::kRolledBack,
              "etcd's log is not the one that this member has followed to entry {}, as if etcd had "
              "been put back to an earlier state; stop all members, and run --form-group --force "
              "on the one that got furthest",
              own.entries);
}

Status Follower::take_entries() {
  const Result<std::vector<std::string>> boxes = board_.entries_after(replica_->place());
  if (!boxes && boxes.error().code == Errc::kStale) lack_ = {boxes.error()};
  TRY(boxes);
  for (const std::string& box : *boxes) {
    const Place start = replica_->place();
    const Result<std::string> plaintext = format_.open(start, box);
    if (!plaintext) return check_place({start.group, start.entries});
    ASSIGN(const std::vector<Piece> pieces, decode_pieces(*plaintext));
    Status followed = replica_->follow(pieces, LogFormat::after(start, box));
    if (followed) continue;
    const Errc code = followed.error().code;
    if (code == Errc::kStale || code == Errc::kCorrupt)
      lack_ = {followed.error(), code == Errc::kCorrupt};
    replica_.reset();
    return followed;
  }
  return {};
}

Status Follower::copy_from_leader(const Standing& standing) {
  replica_.reset();
  const Board::View& view = standing.view;
  if (standing.is_vacant || view.leader.empty() || view.leader == settings_.address) {
    return fail(Errc::kUnavailable, "it waits for a leader to copy the state from, as {}",
                lack_->cause.message);
  }
  ASSIGN(const Endpoint leader, Endpoint::parse(view.leader));
  TRY(board_.report(*view.head));
  TRY(copy_state(env_, config_, leader, lack_->keeps_old));
  log::info("copied the state from {}, as {}", printable(view.leader), lack_->cause.message);
  lack_.reset();
  return {};
}

Status Follower::report() {
  if (env_.clock.now() < next_report_) return {};
  if (replica_->place() != durable_) {
    const Result<Place> synced = replica_->sync();
    if (!synced) replica_.reset();
    ASSIGN(durable_, synced);
  }
  TRY(board_.report(durable_));
  next_report_ = env_.clock.now() + kReportInterval;
  return {};
}

Result<Follower::Standing> Follower::step() {
  TRY(open());
  ASSIGN(Standing standing,
         board_.look().map([](Board::View view) { return Standing{std::move(view)}; }));
  standing.is_vacant = is_vacant(standing.view);
  if (!standing.view.head) {
    return fail(Errc::kNotFound,
                "etcd has no group of this site; check the etcd setting, or start a group with "
                "--form-group on the lhashd that has the state");
  }
  const Place& head = *standing.view.head;
  if (!lack_ && replica_->place().group != head.group) {
    lack_ = {{Errc::kStale, "the group has been formed anew"}, true};
  }
  if (lack_) {
    TRY(copy_from_leader(standing));
    return standing;
  }
  // Entries that came after the look are no sign of a rollback, so this comes first.
  TRY(check_place(head));
  if (replica_->place() != head) TRY(take_entries());
  standing.is_current = replica_->place().entries >= head.entries;
  standing.is_vacant = standing.is_vacant && replica_->place() == head;
  TRY(report());
  return standing;
}

}  // namespace safius::lhashd
