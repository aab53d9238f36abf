#pragma once

#include <memory>

#include "common/os/env.h"
#include "lhashd/config.h"
#include "lhashd/group/settings.h"

namespace safius::lhashd {

// A running lhashd of a group. It follows the log and turns callers away, and serves as a single
// lhashd does whenever it leads. Neither etcd nor another member need be up. Thread-safe.
class GroupMember {
 public:
  // kExists for the state of a single lhashd. Otherwise as Server::start(), but a missing or
  // damaged state is copied from the leader.
  static Result<std::unique_ptr<GroupMember>> start(const Env& env, const Config& config,
                                                    const GroupSettings& settings);
  // A leader hands over at once.
  ~GroupMember();

 private:
  class Impl;
  explicit GroupMember(std::unique_ptr<Impl> impl);
  std::unique_ptr<Impl> impl_;
};

}  // namespace safius::lhashd
