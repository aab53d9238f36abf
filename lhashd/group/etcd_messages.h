#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "common/result.h"

// The JSON of etcd's /v3/ gateway. Nothing here does I/O.
namespace safius::lhashd {

// Steps that etcd takes together, and only if every condition holds.
class EtcdTransaction {
 public:
  // A key that is absent has revision 0.
  EtcdTransaction& if_revision(std::string_view key, uint64_t revision);
  EtcdTransaction& if_value(std::string_view key, std::string_view value);
  EtcdTransaction& put(std::string_view key, std::string_view value);
  // Both take the keys from `key` up to `end`, or `key` alone. A `most` of 0 is no limit.
  EtcdTransaction& erase(std::string_view key, std::string_view end = {});
  EtcdTransaction& read(std::string_view key, std::string_view end = {}, size_t most = 0);

  std::string json() const;
  size_t steps() const { return step_count_; }

 private:
  EtcdTransaction& add_step(const std::string& step);

  std::string conditions_;
  std::string steps_;
  size_t step_count_ = 0;
};

struct EtcdRow {
  std::string key;
  std::string value;
  uint64_t revision = 0;  // of its last change
};

struct EtcdReply {
  bool is_done = false;  // the conditions held
  uint64_t revision = 0;
  std::vector<std::vector<EtcdRow>> rows;  // for each step, if it is done
};

// kUnavailable unless it is the reply to a transaction of so many steps.
Result<EtcdReply> parse_etcd_reply(std::string_view text, size_t steps);
// Printable, and of bounded length.
std::string parse_etcd_error(std::string_view body);

}  // namespace safius::lhashd
