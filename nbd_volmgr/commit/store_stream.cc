#include "nbd_volmgr/commit/store_stream.h"

#include <algorithm>
#include <utility>

#include "common/log.h"
#include "common/wire/storage.pb.h"
#include "nbd_volmgr/backoff.h"
#include "nbd_volmgr/pending_call.h"

namespace safius {
namespace {

// A batch is signed when it reaches either size or this age, or when somebody waits for it.
constexpr uint64_t kBatchOperations = 4096;
constexpr uint64_t kBatchesInBudget = 6;
constexpr Duration kBatchDelay = std::chrono::milliseconds(200);

// Only a peer that is gone without a word takes this long, and the call is then made again.
constexpr Duration kReplyTimeout = std::chrono::seconds(120);

// A failure after this long without one starts a new outage.
constexpr Duration kCalmTime = std::chrono::seconds(2);

// Less may not be enough for one write.
constexpr uint64_t kScarceAllowanceBytes = 2 * kMiB;

// An untrusted server may say that it is full, but not choose any other error for applications.
Error as_storage_failure(const Error& error) {
  switch (error.code) {
    case Errc::kNoSpace:
    case Errc::kQuota:
    case Errc::kRolledBack:
    case Errc::kUnavailable:
      return error;
    default:
      return {Errc::kIo, error.message};
  }
}

}  // namespace

StoreStream::StoreStream(const Env& env, const Profile& profile, LocalLog& log, BlockCache& cache,
                         Witness& witness, uint64_t budget_bytes)
    : env_(env),
      profile_(profile),
      log_(log),
      cache_(cache),
      witness_(witness),
      budget_bytes_(budget_bytes) {}

StoreStream::~StoreStream() { stop(); }

void StoreStream::start(UserId user, Events events) {
  user_ = user;
  events_ = std::move(events);
  submitted_ = granted_ = log_.with_state([](const LogState& state) { return state.stores; });
  is_open_ = connection_ != nullptr;
  worker_.start([this] { run(); });
}

void StoreStream::stop() {
  worker_.stop();
  disconnect();
}

Result<std::optional<Receipt>> StoreStream::connect() {
  const Instant now = env_.clock.now();
  ASSIGN(auto stream,
         connect_secure(env_, profile_.credentials, profile_.storaged, now + kConnectTimeout));
  auto connection = std::make_unique<RpcClient>(
      env_, std::move(stream), kMaxStoragePayloadBytes,
      RpcClient::Handlers{.on_notice = [](const Frame&) {},
                          .on_broken = [this](const Error&) { wake(); }});
  auto last_batch = open_stream(*connection, profile_, log_, witness_, now + kReplyTimeout);

  const std::lock_guard lock(mutex_);
  if (last_batch) {
    is_rolled_back_ = false;
    store_refusal_.reset();
    connection_ = std::move(connection);
  } else if (last_batch.error().code == Errc::kRolledBack) {
    failure_ = last_batch.error();
    if (!is_rolled_back_.exchange(true)) log::error("{}", failure_.message);
  }
  return last_batch;
}

void StoreStream::disconnect() {
  Lock lock(mutex_);
  is_open_ = false;
  const std::unique_ptr<RpcClient> old = std::move(connection_);
  lock.unlock();  // its handlers take the mutex, and it waits for them
}

void StoreStream::run() {
  Backoff backoff(env_.clock);
  Instant paused_at;
  bool is_away = false;
  while (!worker_.stopping()) {
    const Status status = step();
    if (status) {
      if (std::exchange(is_away, false)) log::info("storaged is back");
      continue;
    }
    if (worker_.stopping()) return;
    if (env_.clock.now() > paused_at + kCalmTime) backoff.reset();
    disconnect();
    if (status.error().code != Errc::kUnavailable) {
      note_failure(explain(status.error()));
    } else if (!std::exchange(is_away, true)) {
      log::warning("lost storaged, and will keep trying: {}", status.error().message);
    }
    if (!backoff.pause()) return;
    paused_at = env_.clock.now();
  }
}

// Only lhashd is believed when it comes to the end of our key.
Error StoreStream::explain(const Error& error) const {
  const std::optional<Error> fault = events_.lhashd_fault();
  return fault && fault->code == Errc::kDenied ? *fault : as_storage_failure(error);
}

void StoreStream::fail_waiters(const Error& error) {
  const std::lock_guard lock(mutex_);
  failure_ = error;
  is_rolled_back_ = false;
  ++failures_;
  progress_.notify_all();
}

void StoreStream::note_failure(const Error& error) {
  {
    const std::lock_guard lock(mutex_);
    if (failure_.message != error.message) log::error("cannot store: {}", error.message);
    failure_ = error;
    if (error.code != Errc::kRolledBack) is_rolled_back_ = false;
    ++failures_;
  }
  progress_.notify_all();
  events_.on_failure(error);
}

Status StoreStream::step() {
  if (is_forfeit_unsynced_) {
    // Recovery could not match the next request's frees to a log that lacks the forfeit.
    TRY(log_.sync());
    is_forfeit_unsynced_ = false;
  }
  if (!connection_) return reconnect();
  const auto logged_request = [&] {
    return log_.with_state([](const LogState& state) { return state.request; });
  };
  std::optional<Signed> request = logged_request();
  if (!request) {
    if (!await_batch()) {
      return connection_->broken() ? fail(Errc::kUnavailable, "the connection broke") : Status();
    }
    TRY(sign_batch());
    request = logged_request();
  }
  return request ? send_batch(*request) : Status();
}

Status StoreStream::reconnect() {
  ASSIGN(const std::optional<Receipt> last_batch, connect());
  const auto request = log_.with_state([](const LogState& state) { return state.request; });
  if (request && last_batch && last_batch->subject.digest() == request->digest()) {
    TRY(log_.sync());  // the next request may go only when this one is durable here
    TRY(accept_grant(*request, last_batch->grant.bytes()));
  }
  // The old connection's allowance went with it.
  if (wants_allowance_) {
    storage::SpaceCall call;
    call.set_wanted_bytes(budget_bytes_);
    storage::SpaceReply reply;
    TRY(connection_->call(storage::SPACE, call, reply, env_.clock.now() + kReplyTimeout));
    accept_allowance(reply.allowance_bytes());
  }
  {
    const std::lock_guard lock(mutex_);
    is_open_ = true;
    for (const Queued& queued : queue_) send_blocks(queued.group);
  }
  progress_.notify_all();
  return {};
}

void StoreStream::store(std::shared_ptr<const BlockGroup> group, Reuse reuse) {
  uint64_t cost = 0;
  for (const BlockRef& block : group->blocks) cost += space_cost(block.size);
  cache_.pin(group);
  const std::lock_guard lock(mutex_);
  submitted_ += group->blocks.size();
  pending_bytes_ += cost;
  if (is_open_) send_blocks(group);
  queue_.push_back({std::move(group), reuse, cost});
  if (due_ == kNever || submitted_ - granted_ >= kBatchOperations ||
      pending_bytes_ >= budget_bytes_ / kBatchesInBudget) {
    work_.notify_one();
  }
}

void StoreStream::send_blocks(const std::shared_ptr<const BlockGroup>& group) {
  if (is_halted_) return;
  storage::StoreCall call;
  call.mutable_addresses()->reserve(group->blocks.size() * Address::kSize);
  for (const BlockRef& block : group->blocks) {
    call.mutable_addresses()->append(chars_of(block.address.view()));
    call.add_sizes(block.size);
  }
  // A refused store makes the request for it fail too, but only this reply says why.
  connection_->start(storage::STORE, call, {{group->bytes.view()}, group},
                     [this](Result<Frame> frame) {
                       last_answer_ = env_.clock.now();
                       if (!frame || frame->kind != FrameKind::kError) return;
                       storage::StoreReply reply;
                       const Status refused = frame->parse(reply);
                       const std::lock_guard lock(mutex_);
                       if (!refused && !store_refusal_) store_refusal_ = refused.error();
                     });
}

size_t StoreStream::max_group_blocks() const {
  return profile_.settings.synchronous_signing ? 1 : kMaxBlocksPerMessage;
}

bool StoreStream::await_batch() {
  Lock lock(mutex_);
  while (!worker_.stopping() && !connection_->broken()) {
    const uint64_t stores = is_halted_ ? 0 : submitted_ - granted_;
    const bool may_free = log_.receipt_bytes() < kMaxReceiptBytes && !log_.next_frees(1).empty();
    const uint64_t frees = may_free ? log_.owed_frees() : 0;
    const Instant now = env_.clock.now();
    due_ = stores + frees == 0 ? kNever : std::min(due_, now + kBatchDelay);
    const bool is_wanted = (stores > 0 && wanted_ > granted_) || (frees > 0 && free_waiters_ > 0);
    if (is_wanted || now >= due_ || stores + frees >= kBatchOperations ||
        (stores > 0 && pending_bytes_ >= budget_bytes_ / kBatchesInBudget) ||
        (stores + frees > 0 && profile_.settings.synchronous_signing)) {
      due_ = kNever;
      return true;
    }
    env_.clock.wait_until(work_, lock, due_);
  }
  return false;
}

Status StoreStream::sign_batch() {
  const size_t most = profile_.settings.synchronous_signing ? 1 : kMaxBatchOperations;
  Request request{
      .user = user_,
      .signer = profile_.credentials.identity.public_key(),
      .nonce = log_.nonce(),
      .first_count = log_.with_state([](const LogState& state) { return state.next_count; })};
  {
    const std::lock_guard lock(mutex_);
    for (signed_groups_ = 0; !is_halted_ && signed_groups_ < queue_.size(); ++signed_groups_) {
      const std::vector<BlockRef>& blocks = queue_[signed_groups_].group->blocks;
      if (request.operations.size() + blocks.size() > most) break;
      for (const BlockRef& block : blocks)
        request.operations.push_back({OperationKind::kStore, block});
    }
  }
  if (log_.receipt_bytes() < kMaxReceiptBytes) {
    for (const BlockRef& block : log_.next_frees(most - request.operations.size())) {
      request.operations.push_back({OperationKind::kFree, block});
    }
  }
  if (request.operations.empty()) return {};
  const Credentials& self = profile_.credentials;
  return log_.append(LogRecord::kRequested,
                     Signed::sign(request.encode(self.site), self.identity).bytes());
}

Status StoreStream::send_batch(const Signed& request) {
  storage::RequestCall call;
  call.set_wanted_bytes(wants_allowance_ ? budget_bytes_ : 0);
  const PendingCall pending = PendingCall::start(env_.clock, *connection_, storage::REQUEST, call,
                                                 Payload::of(std::string(request.bytes())));
  // Our log syncs while storaged syncs its pack.
  TRY(log_.sync());
  // On a slow link the request waits behind many blocks, whose answers show that all is well.
  last_answer_ = env_.clock.now();
  const auto is_silent = [this] { return env_.clock.now() > last_answer_.load() + kReplyTimeout; };
  ASSIGN(const Frame frame, pending.await(is_silent));

  storage::RequestReply reply;
  if (const Status granted = frame.parse(reply); !granted) {
    if (granted.error().code == Errc::kDenied) {
      TRY(forfeit_lost_filegroups(request));
      if (is_forfeit_unsynced_) return {};
    }
    const std::lock_guard lock(mutex_);
    if (store_refusal_) return fail(*store_refusal_, "storaged");
    // Unsigned blocks that waited too long were dropped, and need only be sent again.
    const bool is_late = granted.error().code == Errc::kNotFound;
    return fail(is_late ? Errc::kUnavailable : granted.error().code, "storaged: {}",
                granted.error().message);
  }
  if (call.wanted_bytes() > 0) accept_allowance(reply.allowance_bytes());
  return accept_grant(request, reply.grant());
}

void StoreStream::accept_allowance(uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  allowance_bytes_ = std::min(bytes, budget_bytes_);
  ++renewals_;
}

// Does nothing unless lhashd bears storaged's refusal out.
Status StoreStream::forfeit_lost_filegroups(const Signed& request) {
  ASSIGN(const Request refused, Request::decode(profile_.credentials.site, request.body()));
  std::set<FilegroupId> named;
  for (const Operation& operation : refused.operations) named.insert(operation.block.filegroup);
  ASSIGN(const std::set<FilegroupId> gone, events_.find_unwritable(named));
  if (gone.empty()) return {};

  for (const FilegroupId filegroup : gone) {
    log::warning(
        "this user may no longer write filegroup {}; its replaced blocks stay in the store",
        raw(filegroup));
  }
  TRY(log_.append(LogRecord::kForfeited, LogState::encode_forfeit(gone)));
  is_forfeit_unsynced_ = true;
  disconnect();  // so that storaged lets go of the blocks that it holds
  {
    const std::lock_guard lock(mutex_);
    for (const auto& [kind, block] : refused.operations) {
      if (kind == OperationKind::kStore && gone.contains(block.filegroup)) is_halted_ = true;
    }
    signed_groups_ = 0;
    ++forfeits_;
  }
  progress_.notify_all();
  events_.on_progress();
  return {};
}

void StoreStream::drop_ungranted() {
  const std::lock_guard lock(mutex_);
  INVARIANT(is_halted_ && signed_groups_ == 0);
  for (const Queued& queued : std::exchange(queue_, {})) {
    cache_.unpin(*queued.group, false);
    pending_bytes_ -= queued.cost;
  }
  submitted_ = wanted_ = granted_;
  is_halted_ = false;
}

Status StoreStream::accept_grant(const Signed& request, std::string_view grant_bytes) {
  ASSIGN(Signed statement, Signed::parse(grant_bytes));
  const Receipt receipt{request, std::move(statement)};
  ASSIGN(const Grant grant, receipt.verify(profile_.credentials.site, profile_.storaged.key));
  TRY(log_.append(LogRecord::kGranted, grant_bytes));
  witness_.saw({grant.sequence, receipt.grant.digest()});

  Lock lock(mutex_);
  const auto end = queue_.begin() + static_cast<ptrdiff_t>(std::exchange(signed_groups_, 0));
  const std::vector<Queued> done(std::make_move_iterator(queue_.begin()),
                                 std::make_move_iterator(end));
  queue_.erase(queue_.begin(), end);
  for (const Queued& queued : done) granted_ += queued.group->blocks.size();
  failure_ = {};
  lock.unlock();
  progress_.notify_all();

  for (const Queued& queued : done) {
    cache_.unpin(*queued.group, queued.reuse == Reuse::kLikely);
    pending_bytes_ -= queued.cost;
  }
  events_.on_progress();
  return {};
}

uint64_t StoreStream::stores_submitted() {
  const std::lock_guard lock(mutex_);
  return submitted_;
}

template <typename Predicate>
Status StoreStream::await(Lock& lock, Predicate done) {
  if (done()) return {};
  work_.notify_one();
  const uint64_t failures = failures_;
  TRY(wait_for(env_.clock, progress_, lock, [&] { return done() || failures_ != failures; }));
  return done() ? Status() : Failure(failure_);
}

Status StoreStream::await_granted(uint64_t stores) {
  Lock lock(mutex_);
  wanted_ = std::max(wanted_, stores);
  TRY(await(lock, [&] { return granted_ >= stores || is_halted_; }));
  if (granted_ >= stores) return {};
  return fail(Errc::kDenied, "this user may no longer write to a share or volume that has changes");
}

Status StoreStream::await_if_synchronous() {
  return profile_.settings.synchronous_signing ? await_granted(stores_submitted()) : Status();
}

Status StoreStream::await_frees() {
  // Frees are granted in order, so ours are done once this many more operations are.
  const auto frees_granted = [](const LogState& state) { return state.next_count - state.stores; };
  Lock lock(mutex_);
  while (true) {
    const uint64_t forfeits = forfeits_;
    const uint64_t target = log_.with_state(
        [&](const LogState& state) { return frees_granted(state) + state.owed.size(); });
    ++free_waiters_;
    Status status = await(
        lock, [&] { return log_.with_state(frees_granted) >= target || forfeits_ != forfeits; });
    --free_waiters_;
    if (!status || forfeits_ == forfeits) return status;
  }
}

void StoreStream::wake() {
  const std::lock_guard lock(mutex_);
  work_.notify_one();
}

Result<uint64_t> StoreStream::renew_allowance(bool reclaim) {
  wants_allowance_ = true;
  storage::SpaceCall call;
  call.set_wanted_bytes(budget_bytes_);
  call.set_reclaim(reclaim);
  for (bool may_release = reclaim;;) {
    Lock lock(mutex_);
    TRY(await(lock, [&] { return is_open_ && !connection_->broken(); }));
    const PendingCall pending = PendingCall::start(env_.clock, *connection_, storage::SPACE, call);
    const uint64_t renewals = renewals_;
    lock.unlock();
    const Result<Frame> frame = pending.await();
    if (!frame && frame.error().code == Errc::kUnavailable) continue;
    TRY(frame);
    storage::SpaceReply reply;
    if (const Status parsed = frame->parse(reply); !parsed) {
      return fail(as_storage_failure(parsed.error()), "storaged");
    }
    // Held blocks count against no quota.
    if (std::exchange(may_release, false) && reply.held_bytes() > 0 &&
        reply.allowance_bytes() < std::min(kScarceAllowanceBytes, budget_bytes_) &&
        !reply.is_limited_by_quota()) {
      TRY(release_held());
      continue;
    }
    lock.lock();
    // An allowance includes the blocks that await their grant, so a grant outdates it.
    if (renewals_ != renewals) {
      if (reclaim) continue;
      return allowance_bytes_.load();
    }
    is_limited_by_quota_ = reply.is_limited_by_quota();
    return allowance_bytes_ = std::min(reply.allowance_bytes(), budget_bytes_);
  }
}

// One call at a time, since many would keep lhashd from hearing the lease's renewals.
Status StoreStream::release_held() {
  Lock lock(mutex_);
  if (is_releasing_) return wait_for(env_.clock, progress_, lock, [&] { return !is_releasing_; });
  is_releasing_ = true;
  lock.unlock();
  Status released = events_.release_held();
  lock.lock();
  is_releasing_ = false;
  progress_.notify_all();
  if (released || released.error().code == Errc::kInterrupted) return released;
  log::warning("lhashd could not release space: {}", released.error().message);
  return {};
}

Failure StoreStream::shortage() const {
  if (is_limited_by_quota_) {
    return fail(
        Errc::kQuota,
        "this user's quota is used up; delete something, or ask the administrator for more");
  }
  return fail(Errc::kNoSpace, "the store is full; delete something, or give storaged more room");
}

std::optional<Error> StoreStream::rollback() {
  if (!is_rolled_back_) return std::nullopt;
  const std::lock_guard lock(mutex_);
  return failure_;
}

}  // namespace safius
