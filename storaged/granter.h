#pragma once

#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>
#include <string>

#include "common/wire/rpc_server.h"
#include "storaged/streams.h"
#include "storaged/transaction.h"

namespace safius::storaged {

// Extends the chain. A grant is returned only once its link and its blocks are durable, and a
// refusal changes nothing. Thread-safe.
class Granter {
 public:
  Granter(const Config& config, const Sizing& sizing, PackLog& log, IndexKeeper& keeper,
          RuleBook& rules, const Space& space, Streams& streams);

  // Returns the grant for a request that `peer` sent. Requests are judged in the order of the
  // calls, so `turn` is released only when this one has its place. All that wait share one sync.
  Result<std::string> grant_request(const PublicKey& peer, Binding& binding,
                                    std::string_view statement, Turn& turn);
  // These two are not held to the floor of the space.
  Result<std::string> grant_rule_change(std::string_view statement);
  Result<std::string> grant_order(std::string_view statement);

 private:
  struct Job;
  struct Group;

  std::vector<Job*> take_jobs();
  Status grant_all(Index& index, std::span<Job* const> jobs);
  Result<std::string> judge(Group& group, const Job& job);
  Status check_room(Group& group, const Job& job) const;
  Status check_quota(Group& group, const Job& job);
  Result<Receipt> grant_alone(Index& index, const Subject& subject, const Signed& statement);
  const Link& add_link(Group& group, const Signed& subject, std::vector<Location> stored) const;
  Status make_durable(Group& group);
  Result<std::string> earlier_grant(Index& index, uint64_t incarnation, const Signed& subject);

  const Config& config_;
  const Sizing sizing_;
  PackLog& log_;
  IndexKeeper& keeper_;
  RuleBook& rules_;
  const Space& space_;
  Streams& streams_;

  std::mutex mutex_;
  std::condition_variable group_done_;
  std::deque<Job*> waiting_;
  bool leading_ = false;
};

}  // namespace safius::storaged
