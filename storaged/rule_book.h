#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "common/ledger/draft.h"
#include "common/ledger/rules.h"
#include "common/os/env.h"
#include "common/statements/grant.h"
#include "common/statements/request.h"
#include "storaged/config.h"
#include "storaged/index.h"

namespace safius::storaged {

// The rules as the base has them. Later changes build on these.
struct RuleBase {
  uint64_t restart = 0;  // the last one's sequence number; changes granted before it do not count
  uint64_t incarnation = 0;
  std::vector<RuleEdit> entries;

  // Takes a fact of the ledger, if it is part of the rules.
  void note(const FactRow& fact);
  std::string encode() const;
  // Damaged bytes give the rules before the first change.
  static RuleBase decode(std::string_view bytes);
};

// The rules in force. Thread-safe, but load() and apply() are for the index's writer only.
//
// Without the rules nobody is admitted, so the loss of one pack and the index would cut clients off
// from all the other packs. A spare copy, in a file of its own, prevents that.
class RuleBook {
 public:
  RuleBook(const Env& env, const Config& config);

  // Reads the rules from the index and the spare copy, and mends each from the other.
  Status load(Index& index);
  Status check(const RuleChange& change);
  // For a change that passed check() and has been granted.
  void apply(const RuleChange& change, const Receipt& receipt);

  // kDenied unless `key` acts for a user now.
  Result<UserId> user_of(const PublicKey& key) const;
  // kDenied unless the request's user may write every filegroup that it names.
  Status check_access(const Request& request) const;
  std::optional<uint64_t> quota(UserId user) const;
  uint64_t last_restart() const;
  uint64_t incarnation() const;
  Digest hash() const;

 private:
  struct History;

  bool try_apply(Rules& rules, const Receipt& receipt, History& history) const;
  Result<History> replay(Index& index, std::string_view spare, Rules& rules) const;
  static Status mend_index(Index& index, const History& history);

  const Env env_;
  const Config& config_;
  const std::string spare_path_;
  uint64_t spare_bytes_ = 0;
  mutable std::mutex mutex_;
  std::unique_ptr<Rules> rules_;
  uint64_t last_restart_ = 0;
};

}  // namespace safius::storaged
