#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "common/wire/rpc_client.h"
#include "nbd_volmgr/blocks/witness.h"
#include "nbd_volmgr/locks/leader_watch.h"
#include "nbd_volmgr/people/lhash_line.h"
#include "nbd_volmgr/worker.h"

namespace safius {

namespace lhash {
class AttachCall;
class ReclaimCall;
class ReclaimReply;
}  // namespace lhash

// What keeps locks, and must account for them on each new connection. Calls come from the client's
// own threads, and must not wait for lhashd.
class LockHolder {
 public:
  // `last_txid` is the last commit that lhashd has applied.
  virtual void list_claims(uint64_t last_txid, lhash::ReclaimCall& claims) = 0;
  virtual void on_reclaimed(const lhash::ReclaimReply& reply) = 0;
  virtual void on_notice(const Frame& notice) = 0;
  // Calls can be sent again, or fault() has changed.
  virtual void on_connection_change() = 0;

 protected:
  ~LockHolder() = default;
};

// A mount's connection to lhashd. It renews the lease, and after a break reconnects and reclaims
// the locks. Thread-safe.
class LhashClient final : public LhashLine {
 public:
  LhashClient(const Env& env, const Profile& profile, const Nonce& nonce, std::string label,
              Witness& witness);
  ~LhashClient() override { stop(); }

  // The first connection, tried once. `holders` must last until stop().
  Status attach_new(std::vector<LockHolder*> holders);
  // The same for a dead fileserver, whose last commit is within the bounds. Returns its txid.
  Result<uint64_t> attach_to_recover(std::vector<LockHolder*> holders, uint64_t lowest_txid,
                                     uint64_t highest_txid);
  // Keeps the connection from now on. `known_txid` gives the last commit known to have applied.
  // `on_denied` hears of each try in which lhashd would not have this key. `log_fault` goes with
  // each renewal.
  void start(std::function<uint64_t()> known_txid, std::function<void(const Error&)> on_denied,
             std::function<std::string()> log_fault);
  // No holder is called after this.
  void stop();
  // Ends the mount for good. kBusy if it still has orphans.
  Status retire();
  // The mount's orphans when this connection began. Refreshing them makes a new connection.
  std::vector<InodeNumber> orphans();
  Status refresh_orphans();

  MountId mount() const { return mount_; }
  UserId user() const { return user_; }
  Instant lease_end() const { return lease_end_; }
  // Rises before each ATTACH is sent, since lhashd takes an ATTACH as word that the mount will ask
  // again for whatever it had learned of keys and access.
  uint64_t attachments() const { return attachments_; }
  // Why lhashd will not have this mount, if the latest try to reconnect was refused.
  std::optional<Error> fault();

  // Gives lhashd's kReply or kError, sending again after each outage; so only for calls that are
  // safe to repeat. Fails with fault() or kInterrupted. `on_frame` is as in PendingCall.
  Result<Frame> exchange(uint16_t method, const Message& header, const Payload& payload = {},
                         const std::function<void(const Frame&)>& on_frame = {});
  Status call(uint16_t method, const Message& header, Message& reply,
              const Payload& payload = {}) override;
  // As RpcClient::start(); false also between connections.
  bool start_call(uint16_t method, const Message& header, RpcClient::ReplyHandler on_reply);
  // For giving things up. `send` runs now, or after the reclaiming that is under way, or, between
  // connections, never: the next claims will then say the same.
  void give_up(std::function<void(RpcClient&)> send);

 private:
  using Lock = std::unique_lock<std::mutex>;

  Result<uint64_t> connect(lhash::AttachCall& call);
  Result<uint64_t> attach(std::unique_ptr<RpcClient> connection, lhash::AttachCall& call);
  Status view_snapshot(RpcClient& connection);
  Status reclaim(uint64_t last_txid, Instant deadline);
  Status resume();
  Status renew_until_broken();
  void disconnect();
  void run();
  void on_notice(const Frame& notice);
  void extend_lease(Instant asked);
  void tell_holders();
  Status await_ready(Lock& lock, uint64_t after_connection);

  const Env env_;
  const Profile& profile_;
  const Nonce nonce_;
  const std::string label_;
  Witness& witness_;
  LeaderWatch leader_{env_, profile_.credentials, profile_.lhashd};
  std::vector<LockHolder*> holders_;
  std::function<uint64_t()> known_txid_;
  std::function<void(const Error&)> on_denied_;
  std::function<std::string()> log_fault_;
  std::atomic<uint64_t> attachments_ = 0;
  std::atomic<MountId> mount_{};
  std::atomic<UserId> user_{};
  bool is_recovering_ = false;
  uint32_t snapshot_hold_ = 0;  // tells the profile's snapshot from a later one of its name
  Duration lease_{};
  std::atomic<Instant> lease_end_ = Instant::min();
  std::atomic<bool> is_retiring_ = false;

  std::mutex mutex_;  // after the holders' own
  std::condition_variable wake_;
  std::condition_variable changed_;
  std::unique_ptr<RpcClient> connection_;  // only the keeping thread changes it
  uint64_t connections_ = 0;
  bool is_ready_ = false;
  bool is_probed_ = false;
  std::vector<std::function<void(RpcClient&)>> after_reclaim_;
  std::vector<InodeNumber> orphans_;
  std::optional<Error> fault_;
  Worker worker_{mutex_, wake_};
};

}  // namespace safius
