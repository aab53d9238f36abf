#pragma once

#include <condition_variable>
#include <cstdint>
#include <map>
#include <mutex>
#include <set>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "common/wire/refusal_log.h"
#include "lhashd/tables.h"

namespace safius::lhashd {

// What lhashd has refused or cut off, in two bounded rings: one for each gravity. A thread of its
// own writes an incident at once, and then pauses, so a flood costs one sync a second. Thread-safe.
class Incidents {
 public:
  Incidents(Clock& clock, Journal& journal) : clock_(clock), journal_(journal), log_(clock) {}
  // Writes what is still unwritten.
  ~Incidents();
  Status start();

  // Never waits for a write, so the caller may hold any lock.
  void record(const PublicKey& key, Gravity gravity, std::string what);
  // Those that `viewer` may see, newest first. They are durable unless the journal has failed.
  std::vector<std::pair<uint64_t, IncidentRow>> list(UserId viewer, uint64_t before, size_t most);

 private:
  void insert(uint64_t number, IncidentRow row);
  void evict(uint64_t number);
  void flush(std::unique_lock<std::mutex>& lock);
  void run();

  Clock& clock_;
  Journal& journal_;
  RefusalLog log_;

  std::mutex mutex_;
  std::condition_variable changed_;
  std::map<uint64_t, IncidentRow> rows_;
  std::map<std::pair<PublicKey, std::string>, uint64_t> numbers_;
  std::map<Gravity, std::set<uint64_t>> rings_;
  std::map<std::pair<Gravity, UserId>, std::set<uint64_t>> by_user_;
  std::set<uint64_t> unwritten_;  // changed or evicted
  uint64_t last_number_ = 0;
  uint64_t last_written_ = 0;
  bool flushing_ = false;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace safius::lhashd
