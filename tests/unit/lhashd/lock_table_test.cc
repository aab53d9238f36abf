#include "lhashd/lock_table.h"

#include <gtest/gtest.h>

#include <deque>
#include <map>
#include <random>
#include <set>

namespace safius::lhashd {
namespace {

using Outcome = LockAnswer::Outcome;

constexpr uint32_t kMounts = 4;
constexpr uint64_t kInodes = 3;

// Mounts that follow the protocol, but whose messages in both directions are slow.
class Simulation {
 public:
  explicit Simulation(uint64_t seed) : random_(seed) {
    for (uint32_t id = 1; id <= kMounts; ++id) {
      table_.set_presence(MountId{id}, Presence::kPresent);
      mounts_[MountId{id}];
    }
  }

  void step() {
    const MountId mount{static_cast<uint32_t>(1 + pick(kMounts))};
    const InodeNumber inode{pick(kInodes)};
    const uint64_t choice = pick(100);
    if (!mounts_[mount].connected) {
      if (choice < 20) reconnect(mount);
      if (choice > 90) table_.set_presence(mount, Presence::kLapsed);
    } else if (choice < 20) {
      ask(mount, inode);
    } else if (choice < 25) {
      give_up(mount, inode, pick(2) == 0 ? LockMode::kNone : LockMode::kShared);
    } else if (choice < 60) {
      server_reads(mount);
    } else if (choice < 94) {
      client_reads(mount);
    } else if (choice < 97) {
      toggle_pin(mount, inode);
    } else if (choice < 98) {
      table_.set_paused(pick(3) == 0);
    } else {
      disconnect(mount);
    }
    route_events();
    check_invariants();
  }

  // With no new calls and no faults, every call is answered and nothing is left over.
  void drain() {
    table_.set_paused(false);
    for (const auto& [inode, mount] : pins_) table_.unpin(mount, inode, LockTable::Fate::kStays);
    pins_.clear();
    route_events();
    for (auto& [id, mount] : mounts_) {
      if (!mount.connected) reconnect(id);
      route_events();
    }
    for (int round = 0; round < 200; ++round) {
      for (auto& [id, mount] : mounts_) {
        server_reads(id);
        client_reads(id);
        check_invariants();
      }
    }
    for (auto& [id, mount] : mounts_) EXPECT_TRUE(mount.asking.empty());
    for (auto& [id, mount] : mounts_) table_.drop_mount(id);
    EXPECT_EQ(table_.inode_count(), 0U);
  }

  size_t grants_after_waiting = 0;

 private:
  struct Belief {
    LockMode mode = LockMode::kNone;
    uint64_t ticket = 0;
    bool hold = false;
  };
  struct Release {
    InodeNumber inode{};
    LockMode keep = LockMode::kNone;
    uint64_t ticket = 0;
  };
  struct Mount {
    bool connected = true;
    std::map<InodeNumber, Belief> locks;
    std::set<InodeNumber> asking;
    std::deque<std::variant<LockRequest, Release>> to_server;
    std::deque<LockTable::Event> to_client;
  };

  uint64_t pick(uint64_t bound) { return random_() % bound; }

  void ask(MountId id, InodeNumber inode) {
    Mount& mount = mounts_[id];
    const LockMode mode = pick(2) == 0 ? LockMode::kShared : LockMode::kExclusive;
    if (mount.locks[inode].mode >= mode || !mount.asking.insert(inode).second) return;
    mount.to_server.emplace_back(LockRequest{id, inode, mode, pick(10) == 0, ++last_call_});
  }

  void give_up(MountId id, InodeNumber inode, LockMode keep) {
    Belief& belief = mounts_[id].locks[inode];
    if (belief.mode <= keep) return;
    belief.mode = keep;
    mounts_[id].to_server.emplace_back(Release{inode, keep, belief.ticket});
  }

  void server_reads(MountId id) {
    Mount& mount = mounts_[id];
    if (mount.to_server.empty()) return;
    const auto message = mount.to_server.front();
    mount.to_server.pop_front();
    if (const auto* release = std::get_if<Release>(&message)) {
      table_.release(id, release->inode, release->keep, release->ticket);
    } else {
      const auto& request = std::get<LockRequest>(message);
      const LockAnswer answer = table_.try_lock(request);
      if (answer.outcome == Outcome::kContended) {
        queues_[request.inode].push_back(request);
        table_.enqueue(request);
      } else {
        mount.to_client.emplace_back(LockTable::Answered{request, answer});
      }
    }
    route_events();
  }

  void client_reads(MountId id) {
    Mount& mount = mounts_[id];
    if (mount.to_client.empty()) return;
    const LockTable::Event event = mount.to_client.front();
    mount.to_client.pop_front();
    if (const auto* recall = std::get_if<LockTable::Recalled>(&event)) {
      return give_up(id, recall->inode, recall->keep);
    }
    const auto& [request, answer] = std::get<LockTable::Answered>(event);
    EXPECT_EQ(mount.asking.erase(request.inode), 1U);
    if (answer.outcome != Outcome::kGranted) return;
    mount.locks[request.inode] = {request.mode, answer.ticket, request.hold};
  }

  void toggle_pin(MountId mount, InodeNumber inode) {
    if (const auto pinned = pins_.extract(inode)) {
      table_.unpin(pinned.mapped(), inode, LockTable::Fate::kStays);
    } else if (table_.mode_of(mount, inode) == LockMode::kExclusive) {
      pins_[inode] = mount;
      table_.pin(mount, inode);
    }
  }

  void disconnect(MountId id) {
    mounts_[id] = {.connected = false, .locks = mounts_[id].locks};
    for (auto& [inode, queue] : queues_) {
      std::erase_if(queue, [id](const LockRequest& request) { return request.mount == id; });
    }
    table_.set_presence(id, Presence::kAway);
    table_.drop_waiting(id);
  }

  void reconnect(MountId id) {
    Mount& mount = mounts_[id];
    mount.connected = true;
    table_.set_presence(id, Presence::kAway);
    table_.begin_reclaim(id);
    for (auto& [inode, belief] : mount.locks) {
      belief.ticket = 0;
      if (belief.mode == LockMode::kNone) continue;
      if (!table_.reclaim({id, inode, belief.mode, belief.hold}, false)) belief = {};
    }
    table_.finish_reclaim(id);
    table_.set_presence(id, Presence::kPresent);
  }

  void route_events() {
    for (const LockTable::Event& event : table_.take_events()) {
      const auto* answered = std::get_if<LockTable::Answered>(&event);
      if (answered != nullptr) check_fairness(*answered);
      const MountId to = answered != nullptr ? answered->request.mount
                                             : std::get<LockTable::Recalled>(event).mount;
      EXPECT_TRUE(mounts_[to].connected);
      mounts_[to].to_client.push_back(event);
    }
  }

  void check_fairness(const LockTable::Answered& event) {
    auto& queue = queues_[event.request.inode];
    if (event.answer.outcome == Outcome::kGranted) {
      EXPECT_EQ(queue.front().call, event.request.call);
      EXPECT_FALSE(pins_.contains(event.request.inode));
      ++grants_after_waiting;
    }
    std::erase_if(queue, [&](const LockRequest& r) { return r.call == event.request.call; });
  }

  void check_invariants() {
    for (uint64_t number = 0; number < kInodes; ++number) {
      const InodeNumber inode{number};
      std::map<LockMode, int> holders;
      for (auto& [id, mount] : mounts_) {
        const LockMode mode = table_.mode_of(id, inode);
        ++holders[mode];
        EXPECT_TRUE(!mount.connected || mount.locks[inode].mode <= mode);
      }
      const int writers = holders[LockMode::kExclusive];
      EXPECT_TRUE(writers == 0 || writers + holders[LockMode::kShared] == 1);
    }
  }

  std::mt19937_64 random_;
  LockTable table_;
  std::map<MountId, Mount> mounts_;
  std::map<InodeNumber, std::deque<LockRequest>> queues_;
  std::map<InodeNumber, MountId> pins_;
  uint32_t last_call_ = 0;
};

TEST(LockTable, StaysSafeFairAndLiveUnderRandomTraffic) {
  size_t grants = 0;
  for (uint64_t seed = 0; seed < 100 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    Simulation simulation(seed);
    for (int step = 0; step < 1000 && !HasFailure(); ++step) simulation.step();
    simulation.drain();
    grants += simulation.grants_after_waiting;
  }
  EXPECT_GT(grants, 1000U);
}

constexpr MountId kOne{1};
constexpr MountId kTwo{2};
constexpr InodeNumber kInode{7};

TEST(LockTable, APinOutlastsTheReleaseAndTheLapseOfItsMount) {
  LockTable table;
  table.pin(kOne, kInode);
  table.set_presence(kOne, Presence::kLapsed);
  EXPECT_EQ(table.try_lock({kTwo, kInode}).outcome, Outcome::kContended);
  table.release(kOne, kInode, LockMode::kNone, 0);
  EXPECT_FALSE(table.reclaim({kTwo, kInode}, true));
  table.enqueue({kTwo, kInode});
  EXPECT_TRUE(table.take_events().empty());
  table.unpin(kOne, kInode, LockTable::Fate::kStays);
  EXPECT_EQ(table.mode_of(kTwo, kInode), LockMode::kShared);
}

TEST(LockTable, AFailedTryLeavesNothingBehind) {
  LockTable table;
  table.set_paused(true);
  EXPECT_EQ(table.try_lock({kOne, kInode}).outcome, Outcome::kContended);
  EXPECT_FALSE(table.reclaim({kOne, kInode}, false));
  EXPECT_EQ(table.inode_count(), 0U);
  EXPECT_EQ(table.try_lock({kOne, kInode}, true).outcome, Outcome::kGranted);
}

TEST(LockTable, AMountMayWaitTwiceForOneInode) {
  LockTable table;
  const uint64_t ticket = table.try_lock({kOne, kInode, LockMode::kExclusive}).ticket;
  table.enqueue({kTwo, kInode, LockMode::kShared, false, 1});
  table.enqueue({kTwo, kInode, LockMode::kExclusive, false, 2});
  EXPECT_EQ(table.waiting_count(kTwo), 2U);
  table.release(kOne, kInode, LockMode::kNone, ticket);
  EXPECT_EQ(table.take_events().size(), 2U);
  EXPECT_EQ(table.mode_of(kTwo, kInode), LockMode::kExclusive);
  EXPECT_EQ(table.waiting_count(kTwo), 0U);
}

}  // namespace
}  // namespace safius::lhashd
