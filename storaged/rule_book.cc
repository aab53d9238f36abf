#include "storaged/rule_book.h"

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

}  // namespace

RuleBook::RuleBook(const Env& env, const Config& config)
    : env_(env),
      config_(config),
      spare_path_(config.data_dir + "/rules"),
      rules_(std::make_unique<Rules>(config.site)) {}

bool RuleBook::try_apply(Rules& rules, const Receipt& receipt) const {
  const auto change = RuleChange::verify(config_.site, config_.lhashd_key, receipt.subject);
  return change && rules.apply(*change);
}

Status RuleBook::load(Index& index) {
  ASSIGN(const auto readable_spare, read_spare(env_.disk, spare_path_));
  const std::string spare = readable_spare.value_or("");
  ByteReader spare_reader(spare);
  ByteWriter fresh_spare;
  Transaction mending(index);
  auto rules = std::make_unique<Rules>(config_.site);
  while (true) {
    const uint64_t next = rules->incarnation() + 1;
    ASSIGN(const auto row, index.get(key_of(Table::kRules, next)));
    Result<Receipt> receipt = Receipt::read_from(spare_reader);
    if (row) {
      ByteReader reader(*row);
      receipt = Receipt::read_from(reader);
      if (!receipt || !try_apply(*rules, *receipt)) {
        return fail(Errc::kDenied, "rule change {} does not match site and lhashd-key", next);
      }
    } else if (!receipt || !receipt->verify(config_.site, config_.identity.public_key()) ||
               !try_apply(*rules, *receipt)) {
      break;
    }
    // A change that comes back late must not undo the later ones, so those are set again.
    if (!row || mending.changed_rows() > 0) {
      ASSIGN(const auto change,
             RuleChange::verify(config_.site, config_.lhashd_key, receipt->subject));
      mending.set_rule(change, *receipt);
    }
    if (fresh_spare.size() + receipt->encoded_bytes() <= kMaxSpareBytes) {
      receipt->write_to(fresh_spare);
    }
  }
  if (mending.changed_rows() > 0) TRY(mending.commit(Durability::kSynced));
  // An unreadable copy may be the only one of some change, so nothing is written over it.
  spare_bytes_ = readable_spare ? fresh_spare.size() : kMaxSpareBytes;
  if (readable_spare && chars_of(fresh_spare.view()) != spare) {
    warn_if_failed(replace_file(env_.disk, spare_path_, fresh_spare.take()));
  }
  const std::lock_guard lock(mutex_);
  rules_ = std::move(rules);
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

uint64_t RuleBook::incarnation() const {
  const std::lock_guard lock(mutex_);
  return rules_->incarnation();
}

Digest RuleBook::hash() const {
  const std::lock_guard lock(mutex_);
  return rules_->hash();
}

}  // namespace safius::storaged
