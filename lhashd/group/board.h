#pragma once

#include <map>
#include <optional>

#include "lhashd/group/etcd.h"
#include "lhashd/group/log_format.h"

namespace safius::lhashd {

// The revision at which a leader took over. Every write of a leader names its term, and fails once
// there is a later one.
using Term = uint64_t;

// What a group keeps in etcd. Thread-safe. Each call makes one try, and a write that fails may have
// applied or may yet. Those that return a bool give false if their condition did not hold.
class Board {
 public:
  struct View {
    std::optional<Place> head;  // none if there is no group
    uint64_t head_revision = 0;
    Term term = 0;
    std::string leader;
    uint64_t beat_revision = 0;
    Duration silence_allowed{};  // to the leader; zero if it has resigned
  };
  struct Follower {
    Place durable;
    uint64_t revision = 0;  // changes with each report
  };
  struct Followers {
    std::map<std::string, Follower> by_address;
    uint64_t first_entry = 0;  // etcd has none before it
    uint64_t revision = 0;
  };

  Board(const SiteId& site, const GroupSettings& settings);

  Result<View> look();
  // The same, trying each of etcd's members if need be.
  Result<View> look_anywhere();
  // The next few after `place`. kStale if the first of them has been dropped.
  Result<std::vector<std::string>> entries_after(const Place& place);
  // Asks that the entries after `durable` be kept for this member.
  Status report(const Place& durable);

  // Only if neither the beat nor the log has moved since `view`.
  Result<std::optional<Term>> take_over(const View& view);
  Result<bool> beat(Term term);
  Status resign(Term term);
  // Also true if an earlier try had applied.
  Result<bool> append(Term term, const Place& start, const Entry& entry);
  Result<Followers> followers();
  Status forget(Term term, const std::string& follower);
  Status drop_entries(Term term, uint64_t through);
  Status drop_history(uint64_t revision);

  // Starts an empty log in place of whatever `view` shows.
  Result<bool> form(const View& view, const Place& start);
  Result<bool> dissolve(Term term);

 private:
  std::string key(std::string_view name) const { return prefix_ + std::string(name); }
  std::string entry_key(uint64_t number) const;
  EtcdTransaction as_leader(Term term) const;
  Result<bool> write(const EtcdTransaction& transaction, Duration timeout);
  Result<EtcdReply> read(const EtcdTransaction& transaction, Duration timeout);

  const std::string prefix_;
  const GroupSettings settings_;
  const Duration quick_;
  Etcd etcd_;
};

}  // namespace safius::lhashd
