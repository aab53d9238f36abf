#include "storaged/rule_book.h"

#include <map>
#include <tuple>

#include "common/log.h"
#include "storaged/pack_reader.h"
#include "storaged/transaction.h"

namespace safius::storaged {
namespace {

constexpr size_t kMaxSpareBytes = 32 * kMiB;

void warn_if_failed(const Status& written) {
  if (!written) log::warning("no spare copy of the rules: {}", written.error().message);
}

// No value if the file is there and cannot be read.
Result<std::optional<std::string>> read_spare(Disk& disk, const std::string& path) {
  for (int attempt = 1;; ++attempt) {
    Result<std::string> spare = read_file(disk, path, kMaxSpareBytes);
    if (spare) return std::move(*spare);
    const Errc code = spare.error().code;
    if (code == Errc::kNotFound || code == Errc::kLimit) return std::string();
    if (attempt < kReadAttempts) continue;
    if (code != Errc::kIo) return Failure(spare.error());
    log::error("{}; it is left as it is, so delete it if that lasts", spare.error().message);
    return std::nullopt;
  }
}

constexpr std::array kRuleFacts{Fact::kSigner, Fact::kAccess, Fact::kQuota};

// What a damaged base gives has fewer entries.
auto rank_of(const RuleBase& base) {
  return std::tuple(base.restart, base.incarnation, base.entries.size());
}

// By incarnation, and unchecked.
std::map<uint64_t, Receipt> spare_changes(ByteReader reader) {
  std::map<uint64_t, Receipt> changes;
  while (Result<Receipt> receipt = Receipt::read_from(reader)) {
    ByteReader body(receipt->subject.body());
    body.take(kPreambleBytes);
    const auto incarnation = body.get<uint64_t>();
    changes.insert_or_assign(incarnation, std::move(*receipt));
  }
  return changes;
}

}  // namespace

void RuleBase::note(const FactRow& fact) {
  const auto kind = fact_value<Fact>(fact.key);
  if (kind == Fact::kRulesIncarnation) incarnation = fact_value<uint64_t>(fact.value);
  if (std::find(kRuleFacts.begin(), kRuleFacts.end(), kind) != kRuleFacts.end()) {
    entries.push_back({std::string(fact.key), std::string(fact.value)});
  }
}

std::string RuleBase::encode() const {
  ByteWriter writer;
  writer.put(restart).put(incarnation);
  for (const RuleEdit& entry : entries) writer.put_sized(entry.key).put_sized(entry.value);
  return ByteWriter().put(sha256({writer.view()})).append(writer.view()).take();
}

RuleBase RuleBase::decode(std::string_view bytes) {
  ByteReader reader(bytes);
  const auto digest = reader.get<Digest>();
  if (!reader.ok() || digest != sha256({bytes_of(bytes.substr(Digest::kSize))})) return {};
  RuleBase base{reader.get<uint64_t>(), reader.get<uint64_t>()};
  while (reader.remaining() > 0) {
    base.entries.push_back({std::string(reader.get_sized()), std::string(reader.get_sized())});
  }
  return base;
}

struct RuleBook::History {
  struct Change {
    Subject subject;
    Receipt receipt;
  };

  RuleBase base;
  std::vector<Change> changes;
  bool needed_spare = false;

  // As much as fits in the spare copy.
  std::string encode() const {
    ByteWriter writer;
    if (writer.put_sized(base.encode()).size() > kMaxSpareBytes) return {};
    for (const Change& change : changes) {
      if (writer.size() + change.receipt.encoded_bytes() > kMaxSpareBytes) break;
      change.receipt.write_to(writer);
    }
    return writer.take();
  }
};

RuleBook::RuleBook(const Env& env, const Config& config)
    : env_(env),
      config_(config),
      spare_path_(config.data_dir + "/rules"),
      rules_(std::make_unique<Rules>(config.site)) {}

bool RuleBook::try_apply(Rules& rules, const Receipt& receipt, History& history) const {
  auto change = RuleChange::verify(config_.site, config_.lhashd_key, receipt.subject);
  if (!change || !rules.apply(*change)) return false;
  history.changes.push_back({std::move(*change), receipt});
  return true;
}

Result<RuleBook::History> RuleBook::replay(Index& index, std::string_view spare,
                                           Rules& rules) const {
  ASSIGN(const auto base_row, index.get(key_of(Table::kRuleBase)));
  History history{RuleBase::decode(base_row.value_or(""))};
  ByteReader spare_reader(spare);
  if (RuleBase other = RuleBase::decode(spare_reader.get_sized());
      rank_of(other) > rank_of(history.base)) {
    history = {std::move(other), {}, true};
  }
  rules.restore(history.base.incarnation, history.base.entries);
  const std::map<uint64_t, Receipt> spares = spare_changes(spare_reader);
  while (true) {
    const uint64_t next = rules.incarnation() + 1;
    ASSIGN(const auto row, index.get(key_of(Table::kRules, next)));
    if (row) {
      ByteReader reader(*row);
      const Result<Receipt> receipt = Receipt::read_from(reader);
      if (receipt && try_apply(rules, *receipt, history)) continue;
      if (index.summary().lacks_base) return history;
      return fail(Errc::kDenied, "rule change {} does not match site and lhashd-key", next);
    }
    const auto found = spares.find(next);
    if (found == spares.end()) return history;
    const Result<Grant> grant = found->second.verify(config_.site, config_.identity.public_key());
    if (!grant || grant->sequence < history.base.restart ||
        !try_apply(rules, found->second, history)) {
      return history;
    }
    history.needed_spare = true;
  }
}

// Makes the ledger's facts say what the rules do.
Status RuleBook::mend_index(Index& index, const History& history) {
  Transaction mending(index);
  const std::string incarnation_key = fact_key(Fact::kRulesIncarnation);
  ASSIGN(const auto incarnation, read_fact<uint64_t>(mending, incarnation_key));
  const RuleBase& base = history.base;
  if (!history.needed_spare && incarnation == base.incarnation + history.changes.size()) return {};
  for (const Fact kind : kRuleFacts) {
    TRY(index.scan(key_of_fact(fact_key(kind)), [&](std::string_view key, std::string_view) {
      mending.set(std::string(key), std::nullopt);
      return Status();
    }));
  }
  mending.set(key_of(Table::kRuleBase), base.encode());
  mending.set_fact(incarnation_key, ByteWriter().put(base.incarnation).take());
  for (const RuleEdit& entry : base.entries) mending.set_fact(entry.key, entry.value);
  for (const History::Change& change : history.changes) {
    TRY(mending.apply(change.subject));
    mending.keep(change.subject, 0, change.receipt);
  }
  return mending.commit(Durability::kSynced);
}

Status RuleBook::load(Index& index) {
  if (!Seal::verify_countersigned(config_.keys(), index.summary().seal)) {
    return fail(Errc::kDenied, "the store's seal does not match site and lhashd-key");
  }
  ASSIGN(const auto readable_spare, read_spare(env_.disk, spare_path_));
  const std::string spare = readable_spare.value_or("");
  auto rules = std::make_unique<Rules>(config_.site);
  ASSIGN(const History history, replay(index, spare, *rules));
  TRY(mend_index(index, history));
  const std::string fresh_spare = history.encode();
  // An unreadable copy may be the only one of some change, so nothing is written over it.
  spare_bytes_ = readable_spare && !fresh_spare.empty() ? fresh_spare.size() : kMaxSpareBytes;
  if (readable_spare && fresh_spare != spare) {
    warn_if_failed(replace_file(env_.disk, spare_path_, fresh_spare));
  }
  const std::lock_guard lock(mutex_);
  rules_ = std::move(rules);
  last_restart_ = history.base.restart;
  return {};
}

Status RuleBook::check(const RuleChange& change) {
  const std::lock_guard lock(mutex_);
  return rules_->check(change);
}

void RuleBook::apply(const RuleChange& change, const Receipt& receipt) {
  {
    const std::lock_guard lock(mutex_);
    INVARIANT(rules_->apply(change).has_value());
  }
  ByteWriter writer;
  receipt.write_to(writer);
  const ByteView bytes = writer.view();
  if (spare_bytes_ + bytes.size() > kMaxSpareBytes) return;
  // It needs no sync: the next start mends it.
  warn_if_failed(env_.disk.open(spare_path_, OpenMode::kOpenOrCreate).and_then([&](auto file) {
    return file->write_at(spare_bytes_, {&bytes, 1});
  }));
  spare_bytes_ += bytes.size();
}

Result<UserId> RuleBook::user_of(const PublicKey& key) const {
  const int64_t now = env_.clock.wall_time().seconds;
  const std::lock_guard lock(mutex_);
  if (const std::optional<UserId> user = rules_->user_of(key, now)) return *user;
  return fail(Errc::kDenied,
              "key {} acts for no user of this site: it is unknown, expired or revoked; ask the "
              "administrator for access",
              key.hex());
}

Status RuleBook::check_access(const Request& request) const {
  const std::lock_guard lock(mutex_);
  std::optional<FilegroupId> allowed;
  for (const Operation& operation : request.operations) {
    const FilegroupId filegroup = operation.block.filegroup;
    if (filegroup != allowed && rules_->access(filegroup, request.user) < Access::kWrite) {
      return fail(Errc::kDenied, "user {} may not write filegroup {}; ask its owner for access",
                  raw(request.user), raw(filegroup));
    }
    allowed = filegroup;
  }
  return {};
}

std::optional<uint64_t> RuleBook::quota(UserId user) const {
  const std::lock_guard lock(mutex_);
  return rules_->quota(user);
}

uint64_t RuleBook::last_restart() const {
  const std::lock_guard lock(mutex_);
  return last_restart_;
}

uint64_t RuleBook::incarnation() const {
  const std::lock_guard lock(mutex_);
  return rules_->incarnation();
}

Digest RuleBook::hash() const {
  const std::lock_guard lock(mutex_);
  return rules_->hash();
}

}  // namespace safius::storaged
