#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "common/result.h"

namespace safius::storaged {

// Runs tasks on a fixed number of threads, in the order given. Thread-safe. The destructor waits
// for every task.
class TaskPool {
 public:
  explicit TaskPool(size_t threads);
  ~TaskPool();

  void add(std::function<void()> task);
  // Runs `task` for each number below `count`, a few at a time, until one fails.
  Status for_each(size_t count, const std::function<Status(size_t)>& task);

 private:
  void run();

  std::mutex mutex_;
  std::condition_variable work_;
  std::deque<std::function<void()>> tasks_;
  bool stopping_ = false;
  std::vector<std::thread> threads_;
};

}  // namespace safius::storaged
