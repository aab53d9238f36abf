#include "lhashd/periodic.h"

#include "common/log.h"

namespace safius::lhashd {

Periodic::Periodic(Clock& clock, std::string what, Duration pause, std::function<Status()> job)
    : clock_(clock),
      what_(std::move(what)),
      pause_(pause),
      job_(std::move(job)),
      next_(after_pause()),
      thread_([this] { run(); }) {}

Periodic::~Periodic() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
    changed_.notify_all();
  }
  thread_.join();
}

void Periodic::wake(Duration delay) {
  const std::lock_guard lock(mutex_);
  next_ = std::min(next_, clock_.now() + delay);
  changed_.notify_all();
}

void Periodic::run() {
  std::string last_failure;
  std::unique_lock lock(mutex_);
  while (!stopping_) {
    if (clock_.now() < next_) {
      clock_.wait_until(changed_, lock, next_);
      continue;
    }
    next_ = kNever;
    lock.unlock();
    const Status done = job_();
    const bool failed = !done && done.error().code != Errc::kInterrupted;
    const std::string failure = failed ? done.error().message : "";
    if (std::exchange(last_failure, failure) != failure && failed) {
      log::warning("{} failed: {}", what_, failure);
    }
    lock.lock();
    next_ = std::min(next_, after_pause());
  }
}

}  // namespace safius::lhashd
