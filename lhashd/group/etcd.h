#pragma once

#include <atomic>

#include "common/http/client.h"
#include "lhashd/group/etcd_messages.h"
#include "lhashd/group/settings.h"

namespace safius::lhashd {

// An etcd cluster. Each call goes to one member, and after a failure the next goes to another.
// Thread-safe.
class Etcd {
 public:
  explicit Etcd(const GroupSettings& settings);

  // Every failure is kUnavailable or kInterrupted, and the transaction may have applied or may yet.
  Result<EtcdReply> run(const EtcdTransaction& transaction, Duration timeout);
  // Drops the history before `revision`.
  Status compact(uint64_t revision, Duration timeout);
  size_t members() const { return urls_.size(); }

 private:
  template <typename Parse>
  auto call(std::string_view path, const std::string& json, Duration timeout, const Parse& parse);

  const std::vector<std::string> urls_;
  HttpClient http_;
  std::atomic<size_t> current_ = 0;
};

}  // namespace safius::lhashd
