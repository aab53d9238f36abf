#include "tests/sim/world/machine.h"

#include "tests/sim/world/dice.h"
#include "tests/sim/world/network.h"
#include "tests/sim/world/threads.h"

namespace safius::sim {
namespace {

constexpr int64_t kWallSecondsAtStart = 1'800'000'000;
constexpr Duration kRestartPause = std::chrono::milliseconds(200);

class DiceRandom final : public Random {
 public:
  void fill(MutableBytes out) override { dice.fill(out); }
};

}  // namespace

// Two clocks differ by 5% at most, and leases allow for 6%.
SimClock::SimClock()
    : origin_(std::chrono::hours(1) + dice.up_to(std::chrono::hours(1000))),
      rate_per_mille_(static_cast<int64_t>(dice.between(976, 1024))) {}

Instant SimClock::now() { return Instant(origin_ + sim::now() * rate_per_mille_ / 1000); }

Time SimClock::when(Instant instant) const {
  if (instant > Instant(origin_ + std::chrono::hours(1000))) return kForever;
  if (instant < Instant(origin_)) return {};
  return (instant.time_since_epoch() - origin_) * 1000 / rate_per_mille_ + Duration(1);
}

WallTime SimClock::wall_time() {
  const Duration since = now() - Instant(origin_);
  return {kWallSecondsAtStart + since / std::chrono::seconds(1),
          static_cast<uint32_t>((since % std::chrono::seconds(1)).count())};
}

void SimClock::wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                          Instant deadline) {
  wait_on_condition(condition.native_handle(), lock.mutex()->native_handle(), when(deadline));
}

void SimClock::sleep_for(Duration duration) { sim::sleep_for(duration); }

Env Machine::env() {
  static DiceRandom random;
  return {disk, network, clock, random};
}

void Machine::launch(std::function<void()> program) {
  should_stop_ = false;
  process_ = new Process{.machine = this};
  spawn(*process_, [this, program = std::move(program)] {
    program();
    end_process(false, dice.spread(kRestartPause) + kRestartPause / 4);
  });
}

void Machine::start(std::function<void()> program) {
  spawn(current_process(), [this, program = std::move(program)] {
    while (!is_retired_) {
      if (!is_running() && now() >= down_until_) launch(program);
      wait(changed_, is_running() ? kForever : down_until_);
    }
  });
}

void Machine::run(std::function<void()> job) {
  launch(std::move(job));
  while (is_running()) wait(changed_);
}

void Machine::end_process(bool is_silent, Duration downtime) {
  down_until_ = std::max(down_until_, now() + downtime);
  if (!is_running()) return;
  process_->is_dead = true;
  network.on_death(*process_, is_silent);
  wake_all(changed_);
}

void Machine::kill(Duration downtime) { end_process(false, downtime); }

void Machine::cut_power(Loss loss, Duration downtime) {
  end_process(true, downtime);
  disk.cut_power(loss);
}

void Machine::pause(Duration duration) {
  if (is_running()) process_->paused_until = std::max(process_->paused_until, now() + duration);
}

void Machine::ask_to_stop() {
  should_stop_ = true;
  wake_all(changed_);
}

void Machine::await_stop() {
  while (!should_stop_) wait(changed_);
}

}  // namespace safius::sim
