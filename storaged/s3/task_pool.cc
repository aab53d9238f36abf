#include "storaged/s3/task_pool.h"

#include <algorithm>

namespace safius::storaged {

TaskPool::TaskPool(size_t threads) {
  threads_.reserve(threads);
  for (size_t i = 0; i < threads; ++i) threads_.emplace_back([this] { run(); });
}

TaskPool::~TaskPool() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  work_.notify_all();
  for (std::thread& thread : threads_) thread.join();
}

void TaskPool::add(std::function<void()> task) {
  const std::lock_guard lock(mutex_);
  tasks_.push_back(std::move(task));
  work_.notify_one();
}

Status TaskPool::for_each(size_t count, const std::function<Status(size_t)>& task) {
  std::mutex mutex;
  std::condition_variable ended;
  size_t next = 0;
  size_t lanes = std::min(count, threads_.size());
  Status outcome;
  const auto work = [&] {
    std::unique_lock lock(mutex);
    while (outcome && next < count) {
      const size_t own = next++;
      lock.unlock();
      Status done = task(own);
      lock.lock();
      if (!done) outcome = std::move(done);
    }
    --lanes;
    ended.notify_one();
  };
  for (size_t i = lanes; i > 0; --i) add(work);
  std::unique_lock lock(mutex);
  ended.wait(lock, [&] { return lanes == 0; });
  return outcome;
}

void TaskPool::run() {
  std::unique_lock lock(mutex_);
  while (true) {
    work_.wait(lock, [this] { return stopping_ || !tasks_.empty(); });
    if (tasks_.empty()) return;
    std::function<void()> task = std::move(tasks_.front());
    tasks_.pop_front();
    lock.unlock();
    std::exchange(task, nullptr)();
    lock.lock();
  }
}

}  // namespace safius::storaged
