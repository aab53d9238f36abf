#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "common/limits.h"
#include "common/wire/memory_budget.h"
#include "common/wire/rpc_server.h"

namespace safius {

// How long a frame may take, in either direction, once it has begun. A client may be suspended for
// a while, and one that is cut off reconnects.
inline constexpr Duration kFrameTimeout = std::chrono::minutes(5);
inline constexpr size_t kMaxPostedBytes = 32 * kMiB;

// The sending half of a server's connection. Its owner calls finish() before letting go of it, and
// `budget` is not used after that.
class ServerLink final : public ClientLink {
 public:
  ServerLink(Clock& clock, std::shared_ptr<Channel> channel, const PublicKey& key,
             MemoryBudget& budget, UserId user);

  void reply_now(const Frame& call, const Message& header,
                 std::span<const ByteView> payload) override;
  void post_reply(uint16_t method, uint32_t id, const Message& header) override;
  void post_error(uint16_t method, uint32_t id, const Error& error) override;
  void post_notice(uint16_t method, const Message& header) override;
  void disconnect() override;
  const PublicKey& key() const override { return key_; }
  const std::string& name() const override { return name_; }

  // Tells the client why, waits a little for that to leave, and disconnects.
  void dismiss(Channel::CallName call, const Error& reason);
  bool disconnected() const { return disconnected_ || account_.is_cut_off; }
  // Waits for the memory, or fails once the link is disconnected.
  Result<MemoryBudget::Claim> reserve(size_t bytes);
  // Disconnects and ends the writer thread. Gives the reason if the client was cut off.
  Status finish();

 private:
  struct Posted {
    FrameKind kind;
    uint16_t method;
    uint32_t id;
    std::string header;
    MemoryBudget::Claim memory;

    size_t cost() const { return sizeof(Posted) + header.size(); }
  };

  void post(Posted frame);
  void write_posted();
  void send(FrameKind kind, Channel::CallName call, std::string_view header,
            std::span<const ByteView> payload, Instant deadline);
  void close_locked(Status reason);

  Clock& clock_;
  const PublicKey key_;
  const std::string name_;
  std::atomic<bool> disconnected_ = false;
  MemoryBudget& budget_;
  MemoryBudget::Account account_;

  std::mutex mutex_;
  std::condition_variable wake_writer_;
  std::condition_variable drained_;
  std::shared_ptr<Channel> channel_;  // null once disconnected, so that the socket can close
  std::deque<Posted> queue_;
  size_t unsent_bytes_ = 0;
  Status ending_;
  std::thread writer_;  // started by the first post
};

}  // namespace safius
