#include "nbd_volmgr/locks/lhash_client.h"

#include <algorithm>
#include <utility>

#include "common/log.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/snapshot.pb.h"
#include "nbd_volmgr/backoff.h"
#include "nbd_volmgr/pending_call.h"
#include "nbd_volmgr/seen.h"

namespace safius {
namespace {

constexpr int kRenewalsInLease = 5;
constexpr Duration kLongestLease = std::chrono::hours(24);
// Recovery may have to wait out the dead fileserver's lease.
constexpr Duration kAttachTimeout = std::chrono::seconds(120);

// How long lhashd may first try to compare its state with storaged's chain.
constexpr Duration kFirstPatience = std::chrono::seconds(30);
constexpr Duration kResumingPatience = std::chrono::seconds(1);

// A silent leader is noticed only while a renewal is due.
constexpr Duration kLongestPauseInGroup = std::chrono::seconds(1);

Failure new_leader() { return fail(Errc::kUnavailable, "another member of its group leads now"); }

template <typename Items>
void move_last(Items& from, Items& to, int most) {
  for (; most > 0 && !from.empty(); --most) to.AddAllocated(from.ReleaseLast());
}

}  // namespace

LhashClient::LhashClient(const Env& env, const Profile& profile, const Nonce& nonce,
                         std::string label, Witness& witness)
    : env_(env), profile_(profile), nonce_(nonce), label_(std::move(label)), witness_(witness) {}

Status LhashClient::attach_new(std::vector<LockHolder*> holders) {
  holders_ = std::move(holders);
  lhash::AttachCall call;
  call.set_purpose(lhash::AttachCall::START);
  TRY(connect(call));
  return {};
}

Result<uint64_t> LhashClient::attach_to_recover(std::vector<LockHolder*> holders,
                                                uint64_t lowest_txid, uint64_t highest_txid) {
  holders_ = std::move(holders);
  lhash::AttachCall call;
  is_recovering_ = true;
  call.set_purpose(lhash::AttachCall::RECOVER);
  call.set_lowest_txid(lowest_txid);
  call.set_highest_txid(highest_txid);
  return connect(call);
}

void LhashClient::start(std::function<uint64_t()> known_txid,
                        std::function<void(const Error&)> on_denied,
                        std::function<std::string()> log_fault) {
  known_txid_ = std::move(known_txid);
  on_denied_ = std::move(on_denied);
  log_fault_ = std::move(log_fault);
  worker_.start([this] { run(); });
}

void LhashClient::stop() {
  worker_.stop();
  leader_.stop();
  disconnect();
}

Result<uint64_t> LhashClient::connect(lhash::AttachCall& call) {
  ASSIGN(auto stream, connect_secure(env_, profile_.credentials, leader_.peer(),
                                     env_.clock.now() + kConnectTimeout));
  auto connection = std::make_unique<RpcClient>(
      env_, std::move(stream), kMaxFrameHeaderBytes,
      RpcClient::Handlers{.on_notice = [this](const Frame& notice) { on_notice(notice); },
                          .on_broken =
                              [this](const Error&) {
                                const std::lock_guard lock(mutex_);
                                wake_.notify_one();
                              }});
  TRY(leader_.meet(*connection, env_.clock.now() + kConnectTimeout));
  const LeaderWatch::Wait wait(leader_);
  Result<uint64_t> last_txid = attach(std::move(connection), call);
  return last_txid || !leader_.has_found_successor() ? last_txid : new_leader();
}

Result<uint64_t> LhashClient::attach(std::unique_ptr<RpcClient> connection,
                                     lhash::AttachCall& call) {
  const Duration patience = attachments_ == 0 ? kFirstPatience : kResumingPatience;
  ASSIGN(const uint64_t era,
         show_seen(env_, profile_, *connection, patience, env_.clock.now() + kAttachTimeout));
  TRY(check_same_era(witness_.latest(), era));
  if (!profile_.snapshot.empty()) TRY(view_snapshot(*connection));
  call.set_nonce(nonce_.str());
  call.set_label(label_);
  lhash::AttachReply reply;
  const Instant asked = env_.clock.now();
  // lhashd may drop locks as soon as it has this call, and only the reclaiming tells us which.
  lease_end_ = Instant::min();
  ++attachments_;
  TRY(connection->call(lhash::ATTACH, call, reply, asked + kAttachTimeout));
  if (reply.last_txid() < call.lowest_txid()) {
    return fail(Errc::kRolledBack,
                "lhashd has been rolled back: it lacks commits {} to {}; put the latest copy of "
                "its state back, or run `safius-admin recover --force`",
                reply.last_txid() + 1, call.lowest_txid());
  }
  ASSIGN(const KnownGrant latest,
         KnownGrant::parse(profile_.credentials.site, profile_.storaged.key, reply.latest_grant()));
  witness_.saw(latest);
  mount_ = MountId{reply.mount()};
  user_ = UserId{reply.user()};
  lease_ = std::chrono::milliseconds(
      std::clamp<uint64_t>(reply.lease_ms(), 1, kLongestLease / std::chrono::milliseconds(1)));
  {
    const std::lock_guard lock(mutex_);
    connection_ = std::move(connection);
  }

  TRY(reclaim(reply.last_txid(), asked + kAttachTimeout));
  extend_lease(asked);
  {
    const std::lock_guard lock(mutex_);
    for (const auto& send : std::exchange(after_reclaim_, {})) send(*connection_);
    is_ready_ = true;
    ++connections_;
    fault_.reset();
  }
  tell_holders();
  return reply.last_txid();
}

Status LhashClient::view_snapshot(RpcClient& connection) {
  snapshot::ViewCall call;
  call.set_name(profile_.snapshot);
  call.set_hold(snapshot_hold_);
  snapshot::ViewReply reply;
  TRY(connection.call(snapshot::VIEW, call, reply, env_.clock.now() + kAttachTimeout));
  snapshot_hold_ = reply.hold();
  return {};
}

Status LhashClient::reclaim(uint64_t last_txid, Instant deadline) {
  lhash::ReclaimCall all;
  for (LockHolder* holder : holders_) holder->list_claims(last_txid, all);
  lhash::ReclaimCall call;
  while (!call.last()) {
    call.Clear();
    move_last(*all.mutable_claims(), *call.mutable_claims(), kMaxLocksPerMessage / 2);
    move_last(*all.mutable_ranges(), *call.mutable_ranges(), kMaxLocksPerMessage / 2);
    call.set_last(all.claims().empty() && all.ranges().empty());
    lhash::ReclaimReply reply;
    TRY(connection_->call(lhash::RECLAIM, call, reply, deadline));
    for (LockHolder* holder : holders_) holder->on_reclaimed(reply);

    const std::lock_guard lock(mutex_);
    orphans_.clear();
    for (const uint64_t orphan : reply.orphans()) orphans_.push_back(InodeNumber{orphan});
  }
  return {};
}

void LhashClient::extend_lease(Instant asked) {
  // The margin covers clocks that run at different rates.
  lease_end_ = asked + lease_ - lease_ / 16;
}

void LhashClient::tell_holders() {
  changed_.notify_all();
  for (LockHolder* holder : holders_) holder->on_connection_change();
}

void LhashClient::disconnect() {
  Lock lock(mutex_);
  is_ready_ = false;
  after_reclaim_.clear();
  const std::unique_ptr<RpcClient> old = std::move(connection_);
  lock.unlock();  // its handlers take the mutex, and it waits for them
}

Status LhashClient::resume() {
  lhash::AttachCall call;
  call.set_purpose(is_recovering_ ? lhash::AttachCall::RECOVER : lhash::AttachCall::RESUME);
  call.set_lowest_txid(known_txid_());
  call.set_highest_txid(call.lowest_txid() + 1);
  TRY(connect(call));
  return {};
}

void LhashClient::run() {
  while (true) {
    const Status renewed = renew_until_broken();
    if (worker_.stopping()) return;
    if (!is_retiring_) {
      log::warning("lost lhashd, and will keep trying: {}", renewed.error().message);
    }
    for (Backoff backoff(env_.clock);;) {
      disconnect();
      const Status resumed = resume();
      if (resumed) break;
      if (worker_.stopping()) return;
      if (resumed.error().code != Errc::kUnavailable) {
        Lock lock(mutex_);
        const Error fault = fail(resumed.error(), "lhashd").value();
        if (!is_retiring_ && (!fault_ || fault_->message != fault.message))
          log::error("{}", fault.message);
        fault_ = fault;
        if (fault.code == Errc::kFenced || fault.code == Errc::kRolledBack ||
            fault.code == Errc::kDenied) {
          lease_end_ = Instant::min();
        }
        lock.unlock();
        tell_holders();
        if (fault.code == Errc::kDenied) on_denied_(fault);
      }
      if (!backoff.pause()) return;
    }
    log::info("lhashd is back");
  }
}

// Never succeeds.
Status LhashClient::renew_until_broken() {
  Instant asked = lease_end_.load() - lease_;
  while (true) {
    {
      Lock lock(mutex_);
      const Instant next =
          asked + std::min(lease_ / kRenewalsInLease,
                           leader_.is_group() ? kLongestPauseInGroup : kLongestLease);
      while (!worker_.stopping() && !connection_->broken() && !is_probed_ &&
             env_.clock.now() < next) {
        // Short waits notice soon that the machine has been suspended.
        env_.clock.wait_until(wake_, lock,
                              std::min(next, env_.clock.now() + std::chrono::seconds(1)));
      }
      is_probed_ = false;
    }
    TRY(InterruptScope::check());
    asked = env_.clock.now();
    lhash::RenewCall call;
    call.set_fault(log_fault_());
    lhash::Empty reply;
    const LeaderWatch::Wait wait(leader_);
    const Status renewed = connection_->call(lhash::RENEW, call, reply, asked + lease_);
    if (!renewed) return leader_.has_found_successor() ? new_leader() : renewed;
    const bool had_lapsed = env_.clock.now() >= lease_end_.load();
    extend_lease(asked);
    if (had_lapsed) tell_holders();
  }
}

void LhashClient::on_notice(const Frame& notice) {
  if (notice.method != lhash::PROBE) {
    for (LockHolder* holder : holders_) holder->on_notice(notice);
    return;
  }
  const std::lock_guard lock(mutex_);
  is_probed_ = true;
  wake_.notify_one();
}

std::optional<Error> LhashClient::fault() {
  const std::lock_guard lock(mutex_);
  return fault_;
}

Status LhashClient::await_ready(Lock& lock, uint64_t after_connection) {
  const auto is_usable = [&] { return is_ready_ && connections_ > after_connection; };
  TRY(wait_for(env_.clock, changed_, lock, [&] { return is_usable() || fault_; }));
  return fault_ && !is_usable() ? Failure(*fault_) : Status();
}

Result<Frame> LhashClient::exchange(uint16_t method, const Message& header, const Payload& payload,
                                    const std::function<void(const Frame&)>& on_frame) {
  for (uint64_t broken_connection = 0;;) {
    Lock lock(mutex_);
    TRY(await_ready(lock, broken_connection));
    broken_connection = connections_;
    const PendingCall pending =
        PendingCall::start(env_.clock, *connection_, method, header, payload, on_frame);
    lock.unlock();
    // A silent server misses a renewal, which breaks the connection.
    Result<Frame> frame = pending.await();
    if (frame || frame.error().code != Errc::kUnavailable) return frame;
  }
}

Status LhashClient::call(uint16_t method, const Message& header, Message& reply,
                         const Payload& payload) {
  ASSIGN(const Frame frame, exchange(method, header, payload));
  return frame.parse(reply);
}

bool LhashClient::start_call(uint16_t method, const Message& header,
                             RpcClient::ReplyHandler on_reply) {
  const std::lock_guard lock(mutex_);
  return is_ready_ && connection_->start(method, header, {}, std::move(on_reply));
}

void LhashClient::give_up(std::function<void(RpcClient&)> send) {
  const std::lock_guard lock(mutex_);
  if (is_ready_) {
    send(*connection_);
  } else if (connection_) {
    after_reclaim_.push_back(std::move(send));
  }
}

std::vector<InodeNumber> LhashClient::orphans() {
  const std::lock_guard lock(mutex_);
  return orphans_;
}

Status LhashClient::refresh_orphans() {
  Lock lock(mutex_);
  TRY(await_ready(lock, 0));
  connection_->shutdown();
  return await_ready(lock, connections_);
}

Status LhashClient::retire() {
  is_retiring_ = true;
  lhash::Empty reply;
  Status retired = call(lhash::RETIRE, lhash::Empty(), reply);
  // If the answer was lost, lhashd no longer knows the mount when it reconnects.
  if (retired || retired.error().code == (is_recovering_ ? Errc::kNotFound : Errc::kRolledBack)) {
    stop();
    return {};
  }
  is_retiring_ = false;
  return retired;
}

}  // namespace safius
