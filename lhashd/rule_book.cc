#include "lhashd/rule_book.h"

#include "lhashd/tables.h"

namespace safius::lhashd {

Status RuleBook::load() {
  const std::string table = key_of(Table::kRuleChanges);
  TRY(journal_.scan(
      table, table, [&](std::string_view key, std::string_view value) -> Result<bool> {
        const auto statement = Signed::parse(value);
        if (!statement) return damaged_row(key);
        const auto change = RuleChange::verify(self_.site, self_.identity.public_key(), *statement);
        if (!change || !rules_.apply(*change)) return damaged_row(key);
        return true;
      }));
  return append_pending();
}

Status RuleBook::change(std::vector<RuleEdit> edits, Batch& batch) {
  const size_t total = edits.size();
  for (size_t first = kMaxRuleEdits; first < total; first += kMaxRuleEdits) {
    const auto part = std::span(edits).subspan(first, std::min(kMaxRuleEdits, total - first));
    batch.put(key_of(Table::kPendingEdits, uint64_t{first}),
              encode_row(EditsRow{{part.begin(), part.end()}}));
  }
  edits.resize(std::min(total, kMaxRuleEdits));
  TRY(append(std::move(edits), {}, batch, [&] { return journal_.write(batch); }));
  return total > kMaxRuleEdits ? append_pending() : Status();
}

Status RuleBook::move(std::vector<InodeMove> moves, Batch& batch,
                      const std::function<Status()>& write) {
  return append({}, std::move(moves), batch, write);
}

uint64_t RuleBook::incarnation_after(size_t edits) {
  return incarnation() + (edits + kMaxRuleEdits - 1) / kMaxRuleEdits;
}

Status RuleBook::append_pending() {
  ASSIGN(const auto places, last_parts_under<uint64_t>(journal_, key_of(Table::kPendingEdits)));
  for (const uint64_t place : places) {
    const std::string key = key_of(Table::kPendingEdits, place);
    ASSIGN(EditsRow row, read_row<EditsRow>(journal_, key));
    Batch batch;
    batch.erase(key);
    TRY(append(std::move(row.edits), {}, batch, [&] { return journal_.write(batch); }));
  }
  return {};
}

Status RuleBook::append(std::vector<RuleEdit> edits, std::vector<InodeMove> moves, Batch& batch,
                        const std::function<Status()>& write) {
  std::unique_lock lock(mutex_);
  RuleChange next = rules_.propose(std::move(edits));
  next.moves = std::move(moves);
  TRY(rules_.check(next));
  lock.unlock();
  const Signed statement = Signed::sign(next.encode(self_.site), self_.identity);
  batch.put(key_of(Table::kRuleChanges, next.incarnation), std::string(statement.bytes()));
  TRY(write());
  lock.lock();
  return rules_.apply(next);
}

Result<Signed> RuleBook::signed_change(uint64_t incarnation) {
  const std::string key = key_of(Table::kRuleChanges, incarnation);
  ASSIGN(const auto value, journal_.get(key));
  if (!value) return damaged_row(key);
  return Signed::parse(*value);
}

Result<UserId> RuleBook::user_of(const PublicKey& key) {
  const int64_t now = clock_.wall_time().seconds;
  const std::lock_guard lock(mutex_);
  if (const auto user = rules_.user_of(key, now)) return *user;
  return fail(Errc::kDenied, "the key {} acts for no user of this site; ask the administrator",
              key.hex());
}

Access RuleBook::access(FilegroupId filegroup, UserId user) {
  const std::lock_guard lock(mutex_);
  return rules_.access(filegroup, user);
}

uint64_t RuleBook::incarnation() {
  const std::lock_guard lock(mutex_);
  return rules_.incarnation();
}

}  // namespace safius::lhashd
