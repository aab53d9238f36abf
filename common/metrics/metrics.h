#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <string_view>

// What this process measures of itself. Thread-safe. Nothing is measured until an Exporter has
// started, and no measurement changes what the process does.
namespace safius::metrics {

struct Series;

// Times an operation from here to the end of the scope. `operation` comes from a fixed set of
// names. One with a space in it, as for a method that does not exist, is counted as "unknown".
class Timer {
 public:
  explicit Timer(std::string_view operation);
  ~Timer();
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;

  // Data that the operation has read or written.
  void add_bytes(uint64_t bytes) const;

 private:
  Series* series_ = nullptr;
  std::chrono::steady_clock::time_point start_;
};

// Frames' payloads, to and from SAFIUS's other processes.
void count_sent(uint64_t bytes);
void count_received(uint64_t bytes);

// Takes gauges during a scrape. Values of the same name add up. `name` gets the prefix "safius_".
class Gauges {
 public:
  virtual void add(std::string_view name, uint64_t value, std::string_view help) = 0;

 protected:
  ~Gauges() = default;
};

// While this lives, each scrape calls `report` on another thread. Making or destroying one waits
// for a scrape, so declare it after what it reads, and hold no lock that a report takes.
class Source {
 public:
  explicit Source(std::function<void(Gauges&)> report);
  ~Source();
  Source(const Source&) = delete;
  Source& operator=(const Source&) = delete;

 private:
  const std::function<void(Gauges&)> report_;
};

}  // namespace safius::metrics
