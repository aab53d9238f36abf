#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "common/ledger/rules.h"
#include "common/statements/grant.h"
#include "common/wire/rpc_server.h"
#include "lhashd/server.h"
#include "tests/support/faulty_disk.h"
#include "tests/support/results.h"
#include "tests/support/temp_dir.h"

namespace safius::lhashd {

using testing::fails_with;
using testing::FaultyDisk;
using testing::must;

// So long that real time does not matter.
inline constexpr Duration kLease = std::chrono::hours(1);

// Polls, and throws if `done` does not come true in a minute.
void eventually(const std::function<bool()>& done);

// Real time, plus what the test skips.
class SkippingClock final : public Clock {
 public:
  Instant now() override { return system_clock().now() + skipped_.load(); }
  WallTime wall_time() override;
  void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                  Instant deadline) override;
  void sleep_for(Duration duration) override { system_clock().sleep_for(duration); }

  // Both return once the lease timer has acted on the new time. A jump is all at once, as when the
  // process is stopped.
  void pass(Duration duration);
  void jump(Duration duration);
  // For when lhashd is stopped.
  void skip(Duration duration) { skipped_ = skipped_.load() + duration; }

 private:
  std::atomic<Duration> skipped_{};
  std::atomic<std::condition_variable*> timer_ = nullptr;
  std::atomic<uint64_t> ticks_ = 0;
};

// Stands in for storaged: it grants whatever it is shown, and serves STATUS and APPEND_RULE.
class Chain final : public Service {
 public:
  Chain(const SiteId& site, const Identity& identity) : site_(site), identity_(identity) {}

  Receipt append(const Signed& subject);
  // Signs a grant that is no part of the chain.
  Receipt forge(const Signed& subject, uint64_t sequence, const Digest& previous) const;
  std::vector<Receipt> links();
  void replace(std::vector<Receipt> links);
  std::vector<Receipt> rule_changes();

  Status admit(const PublicKey&) override { return {}; }
  std::unique_ptr<ServerSession> open_session(std::shared_ptr<ClientLink> link) override;

 private:
  const SiteId site_;
  const Identity identity_;
  std::mutex mutex_;
  std::vector<Receipt> links_;
};

// Stops the next sync of the journal until open() is called.
class SyncGate {
 public:
  explicit SyncGate(FaultyDisk& disk);
  ~SyncGate() { open(); }
  void await_arrival() const;
  void open() { state_->open = true; }

 private:
  struct State {
    std::atomic<bool> arrived = false;
    std::atomic<bool> open = false;
  };
  std::shared_ptr<State> state_ = std::make_shared<State>();
};

// An initialised lhashd that runs, with a Chain for its storaged.
class Site {
 public:
  Site();
  ~Site();

  Env env() { return {disk, system_network(), clock, system_random()}; }
  void start();
  void stop() { server.reset(); }
  // Cuts the power, so that whatever was not synced is lost.
  void restart();
  void start_storaged();
  void stop_storaged() { storaged_.reset(); }

  bool logged(std::string_view words);

  testing::TempDir directory;
  FaultyDisk disk;
  SkippingClock clock;
  const Identity admin = Identity::generate(system_random());
  const Identity storaged = Identity::generate(system_random());
  Config config;
  Chain chain;
  std::unique_ptr<Server> server;

 private:
  std::unique_ptr<RpcServer> storaged_;
  std::mutex log_mutex_;
  std::string log_;
};

}  // namespace safius::lhashd
