#include "lhashd/recovery/later_rules.h"

#include "common/text.h"
#include "common/wire/recovery.pb.h"
#include "lhashd/filegroups.h"
#include "lhashd/people_calls.h"
#include "lhashd/recovery/restart_plan.h"

namespace safius::lhashd {
namespace {

using RuleMap = std::map<std::string, std::string>;

Result<RuleMap> rules_of_journal(Core& core) {
  RuleMap rules;
  TRY(scan_rule_changes(core, [&](const RuleChange& change) {
    for (const RuleEdit& edit : change.edits) rules[edit.key] = edit.value;
    return Status();
  }));
  std::erase_if(rules, [](const auto& rule) { return rule.second.empty(); });
  return rules;
}

Result<RuleMap> rules_of_ledger(LedgerCopy& ledger) {
  RuleMap rules;
  TRY(ledger.scan_facts([&](Fact kind, const FactRow& fact) {
    if (is_rule(kind)) rules.emplace(fact.key, fact.value);
    return Status();
  }));
  return rules;
}

std::string_view rule_in(const RuleMap& rules, const std::string& key) {
  const auto found = rules.find(key);
  return found == rules.end() ? std::string_view() : found->second;
}

class RuleFollower {
 public:
  RuleFollower(Core& core, const RuleMap& wanted) : core_(core), wanted_(wanted) {
    for (const auto& [key, value] : wanted) {
      if (fact_value<Fact>(key) == Fact::kSigner) signers_.insert(fact_value<UserId>(value));
    }
  }

  Status follow() {
    TRY(amend_each<FilegroupRow>(Table::kFilegroups, &RuleFollower::follow_filegroup));
    // One at a time, as a user's shares may pass to the next.
    ASSIGN(const auto users, last_parts_under<UserId>(core_.journal, key_of(Table::kUsers)));
    for (const UserId user : users) TRY(follow_user(user));
    TRY(amend_each<KeyRow>(Table::kKeys, &RuleFollower::follow_key));
    std::vector<RuleEdit> quotas;
    ASSIGN(const RuleMap present, rules_of_journal(core_));
    for (const UserId user : users) {
      const std::string key = fact_key(Fact::kQuota, user);
      const std::string_view quota = rule_in(wanted_, key);
      if (quota != rule_in(present, key)) quotas.push_back({key, std::string(quota)});
    }
    Batch batch;
    return core_.rules.change(std::move(quotas), batch);
  }

 private:
  template <typename Row>
  Status amend_each(Table table,
                    Status (RuleFollower::*step)(Amendment&, std::string_view, const Row&)) {
    Amendment change(core_);
    TRY(scan_rows(core_.journal, key_of(table),
                  [&](std::string_view key, std::string_view value) -> Status {
                    ASSIGN(const Row row, decode_row<Row>(key, value));
                    return (this->*step)(change, key, row);
                  }));
    TRY(change.apply());
    return {};
  }

  bool is_removed(UserId user) const { return user != kAdministrator && !signers_.contains(user); }

  Status follow_filegroup(Amendment& change, std::string_view key, const FilegroupRow& before) {
    const auto id = last_part_of<FilegroupId>(key);
    ASSIGN(FilegroupRow* const row, change.filegroup(id));
    row->has_epoch_ended = true;
    ASSIGN(const auto members, members_of(core_.journal, id));
    std::map<UserId, Access> access;
    UserId heir{};
    Access best = Access::kNone;
    for (const UserId member : members) {
      access[member] = fact_value<Access>(rule_in(wanted_, fact_key(Fact::kAccess, id, member)));
      if (access[member] <= best) continue;
      best = access[member];
      heir = member;
    }
    if (heir != UserId{}) {
      row->owner = heir;
      access[heir] = Access::kOwn;
    } else if (!is_removed(before.owner) && !members.empty()) {
      if (row->source != FilegroupId{}) change.batch.erase(key_of(Table::kUnmovedTops, row->top));
      abandon_filegroup(*row, change.batch);
      return change.erase_filegroup(id);
    } else {
      access.erase(before.owner);  // its removal abandons the filegroup
    }
    for (const auto& [member, level] : access) TRY(change.set_access(id, member, level));
    return {};
  }

  Status follow_user(UserId id) {
    ASSIGN(const UserRow user, read_user(core_.journal, id));
    if (user.recipients.empty() || !is_removed(id)) return {};
    people::RemovePartyCall call;
    call.set_name(user.name);
    call.set_force(true);
    Amendment change(core_);
    TRY(remove_party(change, {{.user = kAdministrator, .name = "recovery"}, {}}, call));
    TRY(change.apply());
    return {};
  }

  Status follow_key(Amendment& change, std::string_view row_key, const KeyRow& row) {
    const auto key = last_part_of<PublicKey>(row_key);
    if (row.state != KeyState::kLive) return {};
    if (row.role == Role::kInvite) return change.end_key(key, KeyState::kRevoked);
    if (row.role != Role::kOwn && row.role != Role::kDelegate) return {};
    ByteReader signer(rule_in(wanted_, fact_key(Fact::kSigner, key)));
    if (signer.get<UserId>() != row.user) {
      return change.end_key(key, row.role == Role::kOwn ? KeyState::kReplaced : KeyState::kRevoked);
    }
    return change.set_expiry(key, std::min(row.expires_seconds, signer.get<uint64_t>()));
  }

  Core& core_;
  const RuleMap& wanted_;
  std::set<UserId> signers_;
};

// Has the names as the checkpoint knew them.
class RuleTeller {
 public:
  Status load(Journal& journal) {
    TRY(load_names<UserRow>(journal, Table::kUsers, users_));
    return load_names<FilegroupRow>(journal, Table::kFilegroups, filegroups_);
  }

  // `value` is the rule's new one, and `before` its old one.
  std::string tell(std::string_view key, std::string_view value, std::string_view before) const {
    ByteReader fields(key);
    const auto kind = fields.get<Fact>();
    if (kind == Fact::kSigner) {
      const std::string user = user_named(fact_value<UserId>(value.empty() ? before : value));
      const std::string_view fate = value.empty()    ? "ended"
                                    : before.empty() ? "was enrolled"
                                                     : "got a new expiry";
      return fmt::format("the key {} of {} {}", fields.get<PublicKey>().hex(), user, fate);
    }
    if (kind == Fact::kQuota) {
      return fmt::format("the quota of {} became {}", user_named(fields.get<UserId>()),
                         value.empty() ? "none" : format_size(fact_value<uint64_t>(value)));
    }
    static constexpr std::array<std::string_view, 4> kVerbs = {
        "lost all access to", "became a reader of", "became a writer of", "became the owner of"};
    const std::string filegroup = named(filegroups_, "filegroup", fields.get<uint32_t>());
    return fmt::format("{} {} {}", user_named(fields.get<UserId>()),
                       kVerbs[raw(fact_value<Access>(value)) % kVerbs.size()], filegroup);
  }

 private:
  using Names = std::map<uint32_t, std::string>;

  template <typename Row>
  static Status load_names(Journal& journal, Table table, Names& names) {
    return scan_rows(journal, key_of(table),
                     [&](std::string_view key, std::string_view value) -> Status {
                       ASSIGN(Row row, decode_row<Row>(key, value));
                       names[last_part_of<uint32_t>(key)] = std::move(row.name);
                       return {};
                     });
  }

  static std::string named(const Names& names, std::string_view noun, uint32_t id) {
    const auto found = names.find(id);
    return found == names.end() ? fmt::format("the new {} {}", noun, id) : quote(found->second);
  }
  std::string user_named(UserId user) const { return named(users_, "user", raw(user)); }

  Names users_;
  Names filegroups_;
};

}  // namespace

Status follow_later_rules(Core& core, LedgerCopy& ledger, recovery::Recovery& report) {
  ASSIGN(const auto last, read_fact<uint64_t>(ledger.rows(), fact_key(Fact::kRulesIncarnation)));
  ASSIGN(const RuleMap before, rules_of_journal(core));
  // A checkpoint can have changes that storaged had yet to grant.
  ASSIGN(const RuleMap wanted,
         last > core.rules.incarnation() ? rules_of_ledger(ledger) : Result<RuleMap>(before));
  RuleTeller teller;
  TRY(teller.load(core.journal));
  TRY(RuleFollower(core, wanted).follow());
  // storaged must never be able to grant a change that lhashd has forgotten.
  while (core.rules.incarnation() <= last) {
    Batch batch;
    TRY(core.rules.change({}, batch));
  }

  ASSIGN(const RuleMap after, rules_of_journal(core));
  RuleMap all = before;
  all.insert(wanted.begin(), wanted.end());
  for (const auto& rule : all) {
    const std::string_view value = rule_in(wanted, rule.first);
    const std::string_view old = rule_in(before, rule.first);
    if (value == old) continue;
    const bool is_kept = rule_in(after, rule.first) == value;
    *(is_kept ? report.add_kept_rules() : report.add_lost_rules()) =
        teller.tell(rule.first, value, old);
  }
  return {};
}

}  // namespace safius::lhashd
