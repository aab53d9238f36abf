#include "fs/fuse/logins.h"

#include <algorithm>
#include <utility>

#include "common/log.h"
#include "common/os/interrupt.h"
#include "common/text.h"
#include "fs/mount.h"

namespace safius::fs {
namespace {

constexpr size_t kMaxLogins = 1024;
constexpr uint32_t kMaxSeatNumber = (uint64_t{1} << (64 - kSeatShift)) - 1;

Result<InodeNumber> find_root(VolumeManager& manager, const std::string& share) {
  if (share == kMainShare) TRY(create_main_share(manager));
  ASSIGN(const Filegroup filegroup, manager.find_filegroup(share));
  if (filegroup.kind != FilegroupKind::kShare) {
    return fail(Errc::kInvalid, "{} is a volume, not a share; serve it with nbdkit", quote(share));
  }
  return filegroup.top;
}

// Waits for the servers for as long as it takes, or until the thread is interrupted.
Status commit_and_close(VolumeManager& manager) {
  const Status flushed = manager.flush();
  if (!flushed && flushed.error().code == Errc::kInterrupted) {
    return fail(
        Errc::kUnavailable,
        "the latest changes were not committed, because a server did not answer within {} s "
        "of the signal to stop; what was synced before is safe",
        kCommitPatience.count());
  }
  const Status closed = manager.close();
  if (!flushed) return fail(flushed.error(), "the latest changes were not committed");
  if (!closed) {
    log::warning("everything is committed, and the next mount will finish tidying up: {}",
                 closed.error().message);
  }
  return {};
}

}  // namespace

// The right to change the logins. Waiting for it can be interrupted, unlike for a mutex.
class Logins::Turn {
 public:
  explicit Turn(Logins& logins) : logins_(logins) {}
  Turn(const Turn&) = delete;
  ~Turn() {
    if (!is_taken_) return;
    const std::lock_guard lock(logins_.mutex_);
    logins_.is_changing_ = false;
    logins_.turn_ended_.notify_one();
  }

  Status take() {
    std::unique_lock lock(logins_.mutex_);
    TRY(wait_for(logins_.env_.clock, logins_.turn_ended_, lock,
                 [&] { return !logins_.is_changing_; }));
    is_taken_ = logins_.is_changing_ = true;
    return {};
  }

 private:
  Logins& logins_;
  bool is_taken_ = false;
};

Logins::Logins(const Env& env, Profile profile, std::string share, std::string job,
               VolumeManager* sole_manager, StopSignal& stop)
    : env_(env),
      profile_(std::move(profile)),
      share_(std::move(share)),
      job_(std::move(job)),
      kernel_(sole_manager, env.clock, stop) {}

Result<std::unique_ptr<Logins>> Logins::open(const Env& env, const Profile& profile,
                                             const std::string& share, const std::string& job,
                                             StopSignal& stop) {
  if (profile.is_host)
    return std::unique_ptr<Logins>(new Logins(env, profile, share, job, nullptr, stop));
  ASSIGN(auto manager, VolumeManager::start(env, profile, job));
  std::unique_ptr<Logins> logins(new Logins(env, profile, share, job, manager.get(), stop));
  logins->sole_seat_ = std::make_shared<Seat>();
  ASSIGN(logins->sole_seat_->context, logins->make_context(std::move(manager)));
  return logins;
}

Result<std::shared_ptr<MountContext>> Logins::make_context(std::unique_ptr<VolumeManager> manager) {
  Result<InodeNumber> root = find_root(*manager, share_);
  if (root && kernel_.root() == InodeNumber{}) kernel_.set_root(*root);
  if (root && kernel_.root() != *root) {
    root = fail(Errc::kStale, "share {} has been made anew; mount it again", quote(share_));
  }
  if (!root) {
    (void)manager->close();
    return Failure(root.error());
  }
  manager->set_observer(&kernel_.cache);
  return std::make_shared<MountContext>(std::move(manager), kernel_);
}

std::shared_ptr<Seat> Logins::seat_of(uint32_t uid) {
  if (sole_seat_) return sole_seat_;
  const std::lock_guard lock(mutex_);
  const auto found = by_uid_.find(uid);
  return found == by_uid_.end() ? nullptr : found->second;
}

std::shared_ptr<Seat> Logins::seat_numbered(uint32_t number) {
  const std::lock_guard lock(mutex_);
  const auto found = by_number_.find(number);
  return found == by_number_.end() ? nullptr : found->second;
}

Status Logins::log_in(uint32_t uid, const std::string& user,
                      const std::optional<LoginToken>& token) {
  if (!is_shared()) {
    return fail(Errc::kUnsupported,
                "this mount serves everyone as one user; mount a host's profile to allow logins");
  }
  ASSIGN(const Delegate delegate, Delegate::open(env_, profile_, user));
  if (token && !delegate.accepts(*token)) {
    return fail(Errc::kDenied,
                "the token is not the latest that {} made for this host; `safius fileserver trust` "
                "makes a new one",
                quote(user));
  }
  Turn turn(*this);
  TRY(turn.take());
  const auto seat = std::make_shared<Seat>();
  seat->user = user;
  seat->delegate = delegate.delegation.delegate;
  if (const auto earlier = seat_of(uid); earlier && earlier->delegate == seat->delegate) return {};
  {
    const std::lock_guard lock(mutex_);
    if (by_uid_.size() >= kMaxLogins || last_number_ == kMaxSeatNumber) {
      return fail(Errc::kLimit, "this mount takes no more logins; log some out, or mount again");
    }
    for (const auto& [other_uid, other] : by_uid_) {
      if (other->delegate == seat->delegate) seat->context = other->context;
    }
  }
  if (!seat->context) {
    ASSIGN(auto manager, VolumeManager::start(env_, delegate.profile, job_));
    ASSIGN(seat->context, make_context(std::move(manager)));
  }
  if (auto earlier = unlist(uid)) {
    if (const Status left = vacate(std::move(earlier)); !left) {
      log::warning("ending the earlier login of uid {}: {}", uid, left.error().message);
    }
  }
  const std::lock_guard lock(mutex_);
  seat->number = ++last_number_;
  by_uid_[uid] = by_number_[seat->number] = seat;
  log::info("uid {} logged in as {}", uid, quote(user));
  return {};
}

std::shared_ptr<Seat> Logins::unlist(uint32_t uid) {
  const std::lock_guard lock(mutex_);
  auto entry = by_uid_.extract(uid);
  if (!entry) return nullptr;
  by_number_.erase(entry.mapped()->number);
  return std::move(entry.mapped());
}

Status Logins::log_out(uint32_t uid) {
  Turn turn(*this);
  TRY(turn.take());
  std::shared_ptr<Seat> seat = unlist(uid);
  if (!seat) return fail(Errc::kNotFound, "uid {} is not logged in", uid);
  log::info("uid {} logged out", uid);
  return vacate(std::move(seat));
}

Status Logins::vacate(std::shared_ptr<Seat> seat) {
  // Each request holds its seat, and stops waiting once the seat is vacated.
  seat->is_vacated = true;
  while (seat.use_count() > 1) env_.clock.sleep_for(std::chrono::milliseconds(2));
  MountContext& context = *seat->context;
  context.locks.release_all([&](uint64_t handle) { return handle >> kSeatShift == seat->number; });
  const auto others = contexts();
  if (std::find(others.begin(), others.end(), seat->context) != others.end()) {
    return context.manager.flush();
  }
  Status closed = commit_and_close(context.manager);
  context.manager.set_observer(nullptr);
  return closed;
}

std::vector<Login> Logins::list() {
  const std::lock_guard lock(mutex_);
  std::vector<Login> logins;
  logins.reserve(by_uid_.size());
  for (const auto& [uid, seat] : by_uid_) logins.push_back({uid, seat->user});
  return logins;
}

std::vector<std::shared_ptr<MountContext>> Logins::contexts() {
  if (sole_seat_) return {sole_seat_->context};
  const std::lock_guard lock(mutex_);
  std::vector<std::shared_ptr<MountContext>> all;
  for (const auto& [uid, seat] : by_uid_) {
    if (std::find(all.begin(), all.end(), seat->context) == all.end()) all.push_back(seat->context);
  }
  return all;
}

Status Logins::flush(uint32_t uid) {
  Turn turn(*this);
  if (is_shared()) TRY(turn.take());
  if (uid != 0) {
    const std::shared_ptr<Seat> seat = seat_of(uid);
    return seat ? seat->context->manager.flush() : Status();
  }
  Status all;
  for (const auto& context : contexts()) {
    if (Status flushed = context->manager.flush(); all) all = std::move(flushed);
  }
  return all;
}

void Logins::leave_kernel() {
  for (const auto& context : contexts()) context->manager.set_observer(nullptr);
  kernel_.cache.forget_all();
}

Status Logins::close() {
  Status all;
  for (const auto& context : contexts()) {
    if (Status closed = commit_and_close(context->manager); all) all = std::move(closed);
  }
  return all;
}

}  // namespace safius::fs
