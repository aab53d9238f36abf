#include "lhashd/rule_book.h"

#include "lhashd/tables.h"

namespace safius::lhashd {

Status RuleBook::load() {
  const std::string table = key_of(Table::kRuleChanges);
  return journal_.scan(
      table, table, [&](std::string_view key, std::string_view value) -> Result<bool> {
        const auto statement = Signed::parse(value);
        if (!statement) return damaged_row(key);
        const auto change = RuleChange::verify(self_.site, self_.identity.public_key(), *statement);
        if (!change || !rules_.apply(*change)) return damaged_row(key);
        return true;
      });
}

Status RuleBook::change(std::vector<RuleEdit> edits, Batch& batch) {
  std::unique_lock lock(mutex_);
  const RuleChange next = rules_.propose(std::move(edits));
  TRY(rules_.check(next));
  lock.unlock();
  const Signed statement = Signed::sign(next.encode(self_.site), self_.identity);
  batch.put(key_of(Table::kRuleChanges, next.incarnation), std::string(statement.bytes()));
  TRY(journal_.write(batch));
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
