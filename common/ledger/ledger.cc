#include "common/ledger/ledger.h"

#include <map>
#include <set>
#include <unordered_map>

namespace safius {
namespace {

using Outcome = Result<std::optional<Breach>>;

template <typename T>
std::string value_of(const T& value) {
  ByteWriter writer;
  if constexpr (Scalar<T>) {
    writer.put(value);
  } else {
    value.write_to(writer);
  }
  return writer.take();
}

// The changes that one subject makes, kept back until all of it has passed.
class Step {
 public:
  Step(LedgerRows& rows, const LedgerScope& scope) : rows_(rows), scope_(scope) {}

  Result<LedgerEntry*> entry(const Address& address) {
    if (const auto known = entries_.find(address); known != entries_.end()) {
      return &known->second.after;
    }
    ASSIGN(LedgerEntry found, rows_.entry(address));
    Change& change = entries_[address];
    change.before = found;
    change.after = std::move(found);
    return &change.after;
  }

  void set(std::string key, std::string value) {
    facts_.emplace_back(std::move(key), std::move(value));
  }

  Outcome finish() {
    std::erase_if(entries_, [](const auto& row) { return row.second.before == row.second.after; });
    if (scope_.has_all_blocks) TRY(update_sums());
    for (auto& [address, change] : entries_) rows_.set_entry(address, std::move(change.after));
    for (auto& [key, value] : facts_) rows_.set_fact(key, std::move(value));
    return std::nullopt;
  }

 private:
  struct Change {
    LedgerEntry before;
    LedgerEntry after;
  };

  void count(const LedgerEntry& entry, uint64_t sign) {
    if (entry.empty()) return;
    const Amount amount{sign, sign * entry.size()};
    if (entry.is_written_off()) return totals_.written_off.add(amount);
    (entry.is_held() ? totals_.held : totals_.live).add(amount);
    totals_.references += sign * entry.total_count();
    for (const Reference& reference : entry.references()) usage_[reference.charged].add(amount);
  }

  template <typename Sum>
  Status add_to(std::string key, const Sum& change) {
    if (change == Sum()) return {};
    ASSIGN(Sum sum, read_fact<Sum>(rows_, key));
    sum.add(change);
    set(std::move(key), sum == Sum() ? "" : value_of(sum));
    return {};
  }

  Status update_sums() {
    for (const auto& [address, change] : entries_) {
      count(change.before, -uint64_t{1});
      count(change.after, 1);
    }
    for (const auto& [user, change] : usage_) TRY(add_to(fact_key(Fact::kUsage, user), change));
    return add_to(fact_key(Fact::kTotals), totals_);
  }

  LedgerRows& rows_;
  const LedgerScope& scope_;
  std::unordered_map<Address, Change> entries_;
  std::vector<std::pair<std::string, std::string>> facts_;
  LedgerTotals totals_;
  std::map<UserId, Amount> usage_;
};

Outcome check_request(LedgerRows& rows, const Request& request) {
  ASSIGN(const auto user, read_fact<UserId>(rows, fact_key(Fact::kSigner, request.signer)));
  if (user != request.user) {
    return Breach{fail(Errc::kDenied, "key {} does not act for user {}", request.signer.hex(),
                       raw(request.user))
                      .value()};
  }
  ASSIGN(const auto next, read_fact<uint64_t>(rows, fact_key(Fact::kStream, user, request.nonce)));
  if (request.first_count != next) {
    const bool is_replay = request.first_count < next;
    return Breach{fail(is_replay ? Errc::kStale : Errc::kInvalid,
                       "the request is {}: it starts at count {}, and {} is next",
                       is_replay ? "a replay" : "out of order", request.first_count, next)
                      .value()};
  }
  std::set<FilegroupId> checked;
  for (const Operation& operation : request.operations) {
    const FilegroupId filegroup = operation.block.filegroup;
    if (!checked.insert(filegroup).second) continue;
    ASSIGN(const auto access, read_fact<Access>(rows, fact_key(Fact::kAccess, filegroup, user)));
    if (access >= Access::kWrite) continue;
    return Breach{
        fail(Errc::kDenied, "user {} may not write to filegroup {}", raw(user), raw(filegroup))
            .value(),
        filegroup};
  }
  return std::nullopt;
}

Result<std::optional<Access>> access_where_moved(LedgerRows& rows, InodeNumber inode, UserId user) {
  ASSIGN(const auto filegroup, read_fact<FilegroupId>(rows, fact_key(Fact::kMove, inode)));
  if (filegroup == FilegroupId{}) return std::nullopt;
  return read_fact<Access>(rows, fact_key(Fact::kAccess, filegroup, user));
}

}  // namespace

Result<Subject> verify_subject(const SiteId& site, const PublicKey& lhashd, const Signed& subject) {
  switch (ByteReader(subject.body()).get<Kind>()) {
    case Kind::kRuleChange:
      return RuleChange::verify(site, lhashd, subject);
    case Kind::kOrder:
      return Order::verify(site, lhashd, subject);
    default:
      return Request::verify(site, subject);
  }
}

Result<Holds> read_holds(LedgerRows& rows) {
  ASSIGN(const std::string value, rows.fact(fact_key(Fact::kHolds)));
  if (value.empty()) return Holds();
  ByteReader reader(value);
  return Holds::read_from(reader);
}

Outcome apply_to_ledger(LedgerRows& rows, const Request& request, const LedgerScope& scope) {
  if (!scope.is_lenient) {
    ASSIGN(auto breach, check_request(rows, request));
    if (breach) return breach;
  }
  ASSIGN(const Holds holds, read_holds(rows));
  Step step(rows, scope);
  // Frees come in runs for one inode.
  InodeNumber last_freed{};
  std::optional<Access> access;
  for (const Operation& operation : request.operations) {
    const BlockRef& block = operation.block;
    if (!scope.has(block.address)) continue;
    if (operation.kind == OperationKind::kFree &&
        std::exchange(last_freed, block.inode) != block.inode) {
      ASSIGN(access, access_where_moved(rows, block.inode, request.user));
    }
    ASSIGN(LedgerEntry* const entry, step.entry(block.address));
    const Status applied = entry->apply(operation, request.user, access, holds);
    if (!applied && !scope.is_lenient) return Breach{applied.error(), {}, block.address};
  }
  step.set(fact_key(Fact::kStream, request.user, request.nonce), value_of(request.next_count()));
  return step.finish();
}

Outcome apply_to_ledger(LedgerRows& rows, const RuleChange& change, const LedgerScope& scope) {
  const std::string key = fact_key(Fact::kRulesIncarnation);
  ASSIGN(const auto last, read_fact<uint64_t>(rows, key));
  if (!scope.is_lenient && change.incarnation != last + 1) {
    return Breach{fail(Errc::kInvalid, "rule change {} is out of turn: the next is {}",
                       change.incarnation, last + 1)
                      .value()};
  }
  rows.set_fact(key, value_of(change.incarnation));
  for (const RuleEdit& edit : change.edits) rows.set_fact(edit.key, edit.value);
  for (const InodeMove& move : change.moves) {
    rows.set_fact(fact_key(Fact::kMove, move.inode), value_of(move.filegroup));
  }
  return std::nullopt;
}

Outcome apply_to_ledger(LedgerRows& rows, const Order& order, const LedgerScope& scope) {
  const std::string key = fact_key(Fact::kOrderNumber);
  ASSIGN(const auto last, read_fact<uint64_t>(rows, key));
  if (!scope.is_lenient && order.number <= last) {
    return Breach{
        fail(Errc::kStale, "order {} is out of turn: {} came before it", order.number, last)
            .value()};
  }
  ASSIGN(const Holds holds, order.holds ? Result<Holds>(*order.holds) : read_holds(rows));
  Step step(rows, scope);
  step.set(key, value_of(order.number));
  if (order.holds) step.set(fact_key(Fact::kHolds), value_of(holds));
  if (!order.checkpoint.empty()) step.set(fact_key(Fact::kCheckpoint), order.checkpoint);
  for (const Adjustment& adjustment : order.adjustments) {
    if (!scope.has(adjustment.address)) continue;
    ASSIGN(LedgerEntry* const entry, step.entry(adjustment.address));
    entry->adjust(adjustment.kind, holds);
  }
  return step.finish();
}

Outcome apply_to_ledger(LedgerRows& rows, const Subject& subject, const LedgerScope& scope) {
  return std::visit([&](const auto& each) { return apply_to_ledger(rows, each, scope); }, subject);
}

size_t weight_of(const Subject& subject) {
  if (const auto* request = std::get_if<Request>(&subject)) return 1 + request->operations.size();
  if (const auto* order = std::get_if<Order>(&subject)) return 1 + order->adjustments.size();
  const auto& change = std::get<RuleChange>(subject);
  return 1 + change.edits.size() + change.moves.size();
}

Result<CheckedLink> check_next_link(const ServerKeys& keys, const Position& before,
                                    const Receipt& receipt) {
  ASSIGN(const Grant grant, receipt.verify(keys.site, keys.storaged));
  if (grant.sequence != before.sequence + 1 || grant.previous != before.grant) {
    return fail(Errc::kInvalid, "grant {} does not follow grant {}", grant.sequence,
                before.sequence);
  }
  ASSIGN(Subject subject, verify_subject(keys.site, keys.lhashd, receipt.subject));
  return CheckedLink{grant, {grant.sequence, receipt.grant.digest()}, std::move(subject)};
}

}  // namespace safius
