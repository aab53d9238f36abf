#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <map>
#include <mutex>
#include <thread>

#include "lhashd/core.h"

namespace safius::lhashd {

// Asks storaged for its status on a thread of its own, to learn whether it answers and can grant.
// Thread-safe.
class StoragedProbe {
 public:
  enum class News : uint8_t { kNone, kAnswered, kSilent };

  explicit StoragedProbe(const Core& core) : core_(core), thread_([this] { run(); }) {}
  ~StoragedProbe();

  void request();
  // Since the last call. Silence outweighs an answer.
  News take_news();

 private:
  void run();
  Status call() const;

  const Core& core_;
  std::mutex mutex_;
  std::condition_variable work_;
  bool requested_ = false;
  News news_ = News::kNone;
  std::atomic<bool> stopping_ = false;
  std::thread thread_;
};

// Cuts off a mount that keeps others waiting for a lock while it renews its lease. The mount then
// lapses at the end of that lease, like a silent one, since until then it may serve from its cache.
class RecallWatch {
 public:
  explicit RecallWatch(Core& core) : core_(core), probe_(core) {}

  // The caller holds Core::mutex.
  void tick(Duration elapsed);

 private:
  struct Sitting {
    uint64_t renewals = 0;  // the mount's, at the start
    Duration counted{};
    Duration unconfirmed{};  // counts once storaged is known to have been there
    Duration queued{};       // for a later lock, and so not in `counted`
    Duration unconfirmed_queued{};
  };

  void count(Sitting& sitting, LockMode mode, bool is_queued, Duration elapsed,
             StoragedProbe::News news);
  void cut_off(Mount& mount, InodeNumber inode, bool is_excusable);

  Core& core_;
  StoragedProbe probe_;
  std::map<uint64_t, Sitting> sittings_;  // by spell
};

}  // namespace safius::lhashd
