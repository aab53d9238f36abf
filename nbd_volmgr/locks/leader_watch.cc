#include "nbd_volmgr/locks/leader_watch.h"

#include <algorithm>

#include "common/wire/group.pb.h"

namespace safius {
namespace {

constexpr Duration kSuspiciousWait = std::chrono::seconds(1);
constexpr Duration kLookInterval = std::chrono::milliseconds(300);
constexpr Duration kProbeTimeout = std::chrono::seconds(1);

}  // namespace

LeaderWatch::Wait::Wait(LeaderWatch& watch)
    : watch_(watch), scope_([&watch] { return watch.has_found_successor(); }) {
  watch_.waiting_since_ = watch_.env_.clock.now();
}

LeaderWatch::Wait::~Wait() { watch_.waiting_since_ = kNever; }

Peer LeaderWatch::peer() {
  const std::lock_guard lock(mutex_);
  return lhashd_;
}

Status LeaderWatch::meet(RpcClient& connection, Instant deadline) {
  if (peer().endpoints.size() == 1) return {};
  group::LeaderReply reply;
  Status asked = connection.call(group::LEADER, group::Empty(), reply, deadline);
  // A single lhashd refuses the call.
  if (!asked &&
      (asked.error().code == Errc::kUnavailable || asked.error().code == Errc::kInterrupted)) {
    return asked;
  }
  const std::lock_guard lock(mutex_);
  term_ = reply.term();
  has_found_successor_ = false;
  if (is_group() && worker_.threads() == 0) worker_.start([this] { run(); });
  return {};
}

bool LeaderWatch::leads_later_term(const Peer& member) {
  const Instant deadline = env_.clock.now() + kProbeTimeout;
  auto stream = connect_secure(env_, self_, member, deadline);
  if (!stream) return false;
  const Result<Frame> frame =
      Channel(std::move(*stream), 0)
          .round_trip(group::LEADER, group::Empty(), deadline + kProbeTimeout);
  group::LeaderReply reply;
  return frame && frame->parse(reply) && reply.term() > term_;
}

void LeaderWatch::run() {
  std::unique_lock lock(mutex_);
  while (!worker_.stopping()) {
    env_.clock.wait_until(wake_, lock, env_.clock.now() + kLookInterval);
    const uint64_t term = term_;
    std::vector<Endpoint>& endpoints = lhashd_.endpoints;
    for (auto endpoint = endpoints.begin(); endpoint != endpoints.end(); ++endpoint) {
      if (has_found_successor_ || waiting_since_.load() > env_.clock.now() - kSuspiciousWait) break;
      const Peer member{lhashd_.name, {*endpoint}, lhashd_.key};
      lock.unlock();
      const bool is_successor = leads_later_term(member);
      lock.lock();
      if (!is_successor || term != term_) continue;
      std::rotate(endpoints.begin(), endpoint, endpoints.end());
      has_found_successor_ = true;
    }
  }
}

}  // namespace safius
