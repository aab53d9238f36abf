#pragma once

#include <functional>
#include <string>

#include "common/os/env.h"
#include "tests/sim/world/disk.h"
#include "tests/sim/world/scheduler.h"

namespace safius::sim {

// A clock with its own origin and rate.
class SimClock final : public Clock {
 public:
  SimClock();

  Instant now() override;
  WallTime wall_time() override;
  void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                  Instant deadline) override;
  void sleep_for(Duration duration) override;

  // The first time at which this clock shows `instant` or later.
  Time when(Instant instant) const;

 private:
  const Duration origin_;
  const int64_t rate_per_mille_;
};

// A host with one process, which starts again after it ends, as under a service manager.
class Machine {
 public:
  explicit Machine(std::string name) : name_(std::move(name)) {}

  const std::string& name() const { return name_; }
  Env env();

  void start(std::function<void()> program);
  // Runs `job` as the machine's process, and returns when it is done.
  void run(std::function<void()> job);
  bool is_running() const { return process_ != nullptr && !process_->is_dead; }

  // Each returns at once, but a caller in the process does not get past its next wait.
  void kill(Duration downtime);
  void cut_power(Loss loss, Duration downtime);
  void pause(Duration duration);
  void ask_to_stop();
  // No process starts from now on.
  void retire() { is_retired_ = true; }
  bool is_retired() const { return is_retired_; }

  // For the program.
  bool should_stop() const { return should_stop_; }
  void await_stop();

  SimDisk disk;
  SimClock clock;

 private:
  void launch(std::function<void()> program);
  void end_process(bool is_silent, Duration downtime);

  const std::string name_;
  Process* process_ = nullptr;  // dead ones are kept, since their threads point at them
  Time down_until_{};
  bool should_stop_ = false;
  bool is_retired_ = false;
  WaitList changed_;
};

}  // namespace safius::sim
