#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include "common/os/interrupt.h"

namespace safius {

// Background threads that sleep on their owner's condition variable. stop() wakes them and
// interrupts whatever else they wait for. Declare it last, so that it stops first.
class Worker {
 public:
  Worker(std::mutex& mutex, std::condition_variable& wake) : mutex_(mutex), wake_(wake) {}
  ~Worker() { stop(); }

  void start(std::function<void()> body) {
    threads_.emplace_back([this, body = std::move(body)] {
      const InterruptScope scope([this] { return stopping(); });
      body();
    });
  }

  void stop() {
    {
      const std::lock_guard lock(mutex_);
      stopping_ = true;
    }
    wake_.notify_all();
    for (std::thread& thread : threads_) thread.join();
    threads_.clear();
  }

  bool stopping() const { return stopping_; }
  size_t threads() const { return threads_.size(); }

 private:
  std::mutex& mutex_;
  std::condition_variable& wake_;
  std::atomic<bool> stopping_ = false;
  std::vector<std::thread> threads_;
};

}  // namespace safius
